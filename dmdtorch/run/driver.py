"""The loop round the engine: blocks of rounds, with measuring, logging and saving in between."""

import functools
import shutil
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from dmdtorch.distributed.group import local_device
from dmdtorch.distributed.ranks import Ranks
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.graphs import Network, exponential
from dmdtorch.metrics.records import Measurement
from dmdtorch.problem.game import Game
from dmdtorch.run import fingerprint, snapshot
from dmdtorch.run.memory import check_fits
from dmdtorch.run.record.folder import RunFolder
from dmdtorch.run.record.result import Result
from dmdtorch.run.session import Session
from dmdtorch.run.settings import Settings
from dmdtorch.run.signals import Interrupted, StopRequest
from dmdtorch.threads import threads

_CHECKPOINT_SECONDS = 60
# Below this many numbers a round, waking a second thread costs more than it saves.
_TINY = 100_000


class Driver:
    """Runs a session to its end.

    Args:
        folder: where to write. Every rank passes one, and only rank 0's is opened.
    """

    def __init__(self, session: Session, folder: RunFolder | None, progress: bool) -> None:
        self.session, self.folder, self.ranks = session, folder, session.ranks
        self._progress = progress and self.ranks.rank == 0
        self._saved_round, self._saved_time = -1, time.monotonic()

    def run(self, hparams: Mapping[str, Any]) -> Result:
        session = self.session
        history = session.observer.history
        with StopRequest(self.folder is not None) as request:
            if not history:
                session.measure()
            # From here on the folder holds the settings, whenever the run is cut off.
            self._save()
            self._write(RunFolder.start_log, history, session.placed.game, hparams)
            complete = self._play(request)
            # Saved before the closing measurement, a checkpoint is that of a run going on.
            self._save()
            closing = session.measure(final=True)
            result = self._result(closing)
            self._write(RunFolder.finish, result, closing, interrupted=not complete)
            # A signal that came while the results were written must still stop a sweep or script.
            number = max(self.ranks.share(request.number))
        if number:
            raise Interrupted(number, result)
        if result.converged is False and self.ranks.rank == 0:
            warnings.warn(
                f"not converged: the best gap in {result.steps:,} rounds is {result.gap:.3g}, "
                f"above tol={session.settings.tol:g}. That best answer is kept.",
                DmdWarning,
                stacklevel=4,
            )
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
        over, stop = session.k == steps or session.finished(), False
        style: dict[str, Any] = {"unit": "round", "leave": False, "file": sys.stderr}
        # tqdm draws nothing on a terminal that reports no size, as a container's may.
        columns, style["nrows"] = shutil.get_terminal_size()
        style["ncols"] = columns - 1
        with tqdm(total=steps, initial=session.k, disable=not self._progress, **style) as bar:
            while not (over or stop):
                limit = min(steps, (session.k // every + 1) * every) if every else steps
                if session.advance(limit):
                    over = self._measure()
                    gap = session.observer.latest.gap
                    bar.set_postfix_str(f"{session.observer.label} {gap:.2e}", refresh=False)
                bar.update(session.k - bar.n)
                over = over or session.k == steps
                overdue = not every and time.monotonic() > self._saved_time + _CHECKPOINT_SECONDS
                stop, overdue = self._on_any_rank(bool(request.number), overdue)
                if session.k == limit or overdue:
                    self._save()
        return over

    def _measure(self) -> bool:
        """Measure and log this round. True if the run has met its tolerance."""
        self._write(RunFolder.log, self.session.measure())
        if self.session.finished():
            return True
        self.session.grow()
        return False

    def _on_any_rank(self, *flags: bool) -> list[bool]:
        """Signals and clocks are each process's own, and all must act on them at one round."""
        found = self.ranks.max(self.session.placed.like.new_tensor(flags))
        return found.bool().tolist()

    def _estimates(self) -> dict[str, Tensor]:
        estimates = {}
        teams = zip("xy", self.session.estimates(), self.session.placed.agents, strict=True)
        for name, (last, average), agents in teams:
            estimates[name] = self.ranks.collect(last, agents)
            estimates[f"{name}_avg"] = self.ranks.collect(average, agents)
        return estimates

    def _result(self, closing: Measurement) -> Result:
        session, observer = self.session, self.session.observer
        game, tol = session.placed.game, session.settings.tol
        rows = [*(row for row in observer.history if row.round < session.k), closing]
        answer = observer.latest if tol is None else observer.best
        x, y = answer.x.double().cpu(), answer.y.double().cpu()
        regrets: dict[str, list[float]] = {"team1": [], "team2": []}
        kinds = dict.fromkeys(regrets, "not tracked")
        for team, (averages, exact) in observer.average_regret.items():
            regrets[f"team{team + 1}"] = averages.tolist()
            kinds[f"team{team + 1}"] = "exact" if exact else "upper bound"
        return Result(
            x=answer.x,
            y=answer.y,
            value=answer.value,
            gap=answer.gap,
            answer=answer.estimates,
            answer_round=answer.round,
            gap_kind=observer.gap_kind,
            steps=session.k,
            converged=None if tol is None else answer.gap <= tol,
            average_regret=regrets,
            regret_kind=kinds,
            regret_rounds=session.k - session.listed_since,
            cost=dict(session.cost),
            report=self.ranks.lead(lambda: game.report(x, y)),
            engine=session.engine.name,
            estimates=self._estimates(),
            history=[{"round": row.round, **row.scalars} for row in rows],
            settings=session.settings.plain(),
            game=game,
            folder=None if self.folder is None else self.folder.path,
        )


def _load(folder: RunFolder, ranks: Ranks) -> dict[str, Any] | None:
    """The checkpoint to go on from, if any. Only rank 0 gets the agents' rows, to deal them out."""
    loaded = ranks.jointly(lambda: folder.load() if ranks.rank == 0 else None)
    shared = ranks.lead(lambda: None if loaded is None else loaded | {"teams": None})
    return loaded or shared


def _claim_gpu(device: torch.device, ranks: Ranks) -> None:
    """NCCL wants the process's GPU to be current, and all ranks in its first call."""
    if device.type == "cuda" and ranks.size > 1:
        torch.cuda.set_device(local_device(device))
        ranks.sum(torch.zeros(1, device=local_device(device)))


def launch(
    game: Game,
    network: Network | None,
    given: Mapping[str, Any],
    ranks: Ranks,
    folder: RunFolder | None,
    *,
    progress: bool = False,
    hparams: Mapping[str, Any] | None = None,
) -> Result:
    """Set up a run from the settings in `given`, or resume the one in `folder`, and finish it."""
    if not isinstance(game, Game) or not isinstance(network, Network | None):
        raise InputError(
            f"expected a Game and a Network, not {type(game).__name__}, {type(network).__name__}."
        )
    saved = None if folder is None else _load(folder, ranks)
    settings = Settings.resumed(saved["settings"], given) if saved else Settings(**given)
    if ranks.size > 1:
        settings.engine = "distributed"
    if settings.reference is None:
        settings.reference = folder is not None
    _claim_gpu(settings.device, ranks)
    n1, n2 = network.agents if network else (game.agents[0] or 1, game.agents[1] or 1)
    ranks.jointly(lambda: check_fits(game, (n1, n2), settings, ranks.size))
    network = network or Network.of(exponential, n1, n2)
    fingerprint.check_ranks(game, network, settings, ranks)
    with torch.inference_mode(False), torch.no_grad():
        if saved:
            session = snapshot.restore(saved, game, network, settings, ranks)
        else:
            session = Session(game, network, settings, ranks)
        del saved
        touched = sum(n * work for n, work in zip(network.agents, session.placed.work, strict=True))
        with threads(1 if touched < _TINY else torch.get_num_threads()):
            return Driver(session, folder, progress).run(settings.plain() | dict(hparams or {}))
