"""The loop round the engine: blocks of rounds, with measuring, logging and saving in between."""

import functools
import time
from collections.abc import Callable, Mapping
from typing import Any

from tqdm import tqdm

from dmdtorch.errors import NumericalError
from dmdtorch.metrics.records import Measurement
from dmdtorch.run import snapshot
from dmdtorch.run.base_session import BaseSession
from dmdtorch.run.hooks import Hooks
from dmdtorch.run.record.folder import RunFolder
from dmdtorch.run.record.result import Result, as_row
from dmdtorch.run.signals import Interrupted, StopRequest

_CHECKPOINT_SECONDS = 60


class Driver:
    """Runs a session to its end.

    Args:
        folder: where to write. Every rank passes one, and only rank 0's is opened.
        hooks: the user's code, which only rank 0 calls.
        bar: is told of every round played.
    """

    def __init__(
        self, session: BaseSession, folder: RunFolder | None, hooks: Hooks, bar: tqdm
    ) -> None:
        self.session, self.folder, self.ranks = session, folder, session.ranks
        self._hooks, self._bar = session.with_metrics(hooks), bar
        self._saved_round, self._saved_time = -1, time.monotonic()
        self.stopped_by_callback = False

    def run(self, hparams: Mapping[str, Any]) -> Result:
        session = self.session
        with StopRequest(self.folder is not None) as request:
            if not session.history:
                self._measure()
            # From here on the folder holds the settings, whenever the run is cut off.
            self._save()
            hparams = session.settings.plain() | dict(hparams)
            self._write(RunFolder.start_log, session.history, session.names, hparams)
            complete = self._play(request)
            # Saved before the closing measurement, a checkpoint is that of a run going on.
            self._save()
            closing = self._measure(final=True)
            result = session.result(closing, None if self.folder is None else self.folder.path)
            self._write(RunFolder.finish, result, closing, interrupted=not complete)
            # A signal that came while the results were written must still stop a sweep or script.
            number = max(self.ranks.share(request.number))
        if number:
            raise Interrupted(number, result)
        return result

    def _write(self, method: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        """Call a method of the folder, if there is one, on rank 0."""
        if self.folder is not None:
            self.ranks.lead(functools.partial(method, self.folder, *args, **kwargs))

    def _save(self) -> None:
        if self.folder is not None and self._saved_round != self.session.k:
            self._write(RunFolder.save, snapshot.capture(self.session))
            self._saved_round, self._saved_time = self.session.k, time.monotonic()

    def _play(self, request: StopRequest) -> bool:
        """Play until the run is over. False if a signal ended it early."""
        session, steps = self.session, self.session.settings.steps
        every = session.settings.checkpoint_every
        over, stop = session.k == steps or session.finished() or self.stopped_by_callback, False
        while not (over or stop):
            began = session.k
            limit = min(steps, (began // every + 1) * every) if every else steps
            try:
                if session.advance(limit):
                    self._write(RunFolder.log, self._measure())
                    if not (over := session.finished()):
                        session.adapt()
            except NumericalError as error:
                if not (over := session.survives(error)):
                    raise
            self._bar.update(session.k - began)
            over = over or session.k == steps or self.stopped_by_callback
            overdue = not every and time.monotonic() > self._saved_time + _CHECKPOINT_SECONDS
            stop, overdue = self._on_any_rank(bool(request.number), overdue)
            if session.k == limit or overdue:
                self._save()
        return over

    def _measure(self, *, final: bool = False) -> Measurement:
        """This round's row, with the user's metrics. The user's code sees each round once."""
        session, hooks = self.session, self._hooks
        earlier = session.history[-1] if session.history else None
        row = session.measure(final=final)
        self._bar.set_postfix_str(session.status, refresh=False)
        if earlier is not None and earlier.round == row.round:
            row.scalars |= {k: v for k, v in earlier.scalars.items() if k not in row.scalars}
            return row
        row.scalars |= session.own_metrics(hooks)
        if hooks.callback is not None:
            self.stopped_by_callback |= self.ranks.lead(lambda: hooks.asks_to_stop(as_row(row)))
        return row

    def _on_any_rank(self, *flags: bool) -> list[bool]:
        """Signals and clocks are each process's own, and all must act on them at one round."""
        if self.ranks.size == 1:
            return list(flags)
        return self.ranks.max(self.session.like.new_tensor(flags)).bool().tolist()
