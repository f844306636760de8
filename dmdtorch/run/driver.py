"""The loop round the engine: blocks of rounds, with measuring, logging and saving in between."""

import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from tqdm import tqdm

from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.games.game import Game
from dmdtorch.graphs import Network, exponential
from dmdtorch.io.folder import RunFolder
from dmdtorch.ranks import Ranks
from dmdtorch.run import snapshot
from dmdtorch.run.result import Result
from dmdtorch.run.session import Session, check_fits
from dmdtorch.run.settings import Settings
from dmdtorch.run.signals import Interrupted, StopRequest

_CHECKPOINT_SECONDS = 60
# Below this many numbers a round, waking a second thread costs more than it saves.
_TINY = 100_000


@contextlib.contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class Driver:
    """Runs a session to its end.

    Args:
        folder: where to write. Every rank passes one, and only rank 0's is opened.
    """

    def __init__(self, session: Session, folder: RunFolder | None, progress: bool) -> None:
        self.session, self.folder, self.ranks = session, folder, session.ranks
        self._progress = progress and self.ranks.rank == 0
        self._saved_at = (-1, time.monotonic())

    def _write(self, action: Callable[[RunFolder], None]) -> None:
        if (folder := self.folder) is not None:
            self.ranks.lead(lambda: action(folder))

    def _save(self) -> None:
        if self.folder is not None and self._saved_at[0] != self.session.k:
            checkpoint = snapshot.capture(self.session)
            self._write(lambda folder: folder.checkpoints.save(checkpoint))
            self._saved_at = (self.session.k, time.monotonic())

    def _play(self, request: StopRequest) -> int:
        """Play until the run is over; return the signal that ended it early, or 0."""
        session, settings = self.session, self.session.settings
        every = settings.checkpoint_every
        done = session.finished()
        bar = tqdm(
            total=settings.steps,
            initial=session.k,
            unit="round",
            leave=False,
            file=sys.stderr,
            disable=not self._progress,
        )
        with bar:
            while not done and session.k < settings.steps:
                next_save = (session.k // every + 1) * every if every else settings.steps
                if session.advance(min(settings.steps, next_save)):
                    row = session.measure()
                    self._write(lambda folder: folder.log(row))  # noqa: B023
                    if not (done := session.finished()):
                        session.grow()
                    bar.set_postfix_str(
                        f"{session.observer.label} {session.observer.latest['gap']:.2e}",
                        refresh=False,
                    )
                bar.update(session.k - bar.n)
                overdue = not every and time.monotonic() > self._saved_at[1] + _CHECKPOINT_SECONDS
                numbers, overdues = zip(*self.ranks.share((request.number, overdue)), strict=True)
                if any(numbers):
                    return max(numbers)
                if session.k == next_save or overdues[0]:
                    self._save()
        return 0

    def run(self, hparams: Mapping[str, Any]) -> Result:
        session = self.session
        if not session.observer.history:
            session.measure()
        game = session.match.game
        self._write(lambda folder: folder.start_log(session.observer.history, game, hparams))
        with StopRequest(self.folder is not None) as request:
            number = self._play(request)
            # Saved before the closing measurement, a checkpoint is that of a run going on.
            self._save()
            result = self._result()
            self._write(
                lambda folder: folder.finish(result, self._closing, interrupted=bool(number))
            )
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

    def _result(self) -> Result:
        session, tol = self.session, self.session.settings.tol
        self._closing = session.measure(final=True)
        rows = [row for row in session.observer.history if row["round"] < session.k] + [
            self._closing
        ]
        answer = session.observer.latest if tol is None else session.observer.best
        estimates = {
            f"{name}{suffix}": self.ranks.collect(rows, agents)
            for name, pair, agents in zip(
                "xy", session.estimates(), session.match.agents, strict=True
            )
            for suffix, rows in zip(("", "_avg"), pair, strict=True)
        }
        regrets: dict[str, list[float]] = {"team1": [], "team2": []}
        kinds = dict.fromkeys(regrets, "not tracked")
        for team, (averages, exact) in session.observer.average_regret.items():
            regrets[f"team{team + 1}"] = averages.tolist()
            kinds[f"team{team + 1}"] = "exact" if exact else "upper bound"
        game = session.match.game
        return Result(
            **answer,
            gap_kind="certificate" if session.convex else "stationarity",
            steps=session.k,
            converged=None if tol is None else answer["gap"] <= tol,
            average_regret=regrets,
            regret_kind=kinds,
            regret_rounds=session.k - session.listed_since,
            cost=dict(session.cost),
            report=self.ranks.lead(
                lambda: game.report(answer["x"].double().cpu(), answer["y"].double().cpu())
            ),
            engine=session.engine.name,
            estimates=estimates,
            history=[{"round": row["round"], **row["scalars"]} for row in rows],
            settings=session.settings.plain(),
            game=game,
            folder=None if self.folder is None else self.folder.path,
        )


def _load(folder: RunFolder | None, ranks: Ranks) -> dict[str, Any] | None:
    """The newest sound checkpoint. Only rank 0 gets the agents' rows, to deal them out."""
    if folder is None or not folder.resuming:
        return None
    loaded = ranks.agree(lambda: folder.checkpoints.load() if ranks.rank == 0 else None)
    shared = ranks.share(loaded and loaded | {"teams": None})[0]
    return loaded or shared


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
    saved = _load(folder, ranks)
    settings = Settings.resumed(saved["settings"], given) if saved else Settings(**given)
    if ranks.size > 1:
        settings.engine = "distributed"
    if settings.reference is None:
        settings.reference = folder is not None
    n1, n2 = network.agents if network else (game.agents[0] or 1, game.agents[1] or 1)
    ranks.agree(lambda: check_fits(game, (n1, n2), settings, ranks.size))
    network = network or Network.of(exponential, n1, n2)
    with torch.inference_mode(False), torch.no_grad():
        if saved:
            session = snapshot.restore(saved, game, network, settings, ranks)
        else:
            session = Session(game, network, settings, ranks)
        del saved
        with _threads(1 if session.play.size < _TINY else torch.get_num_threads()):
            return Driver(session, folder, progress).run(settings.plain() | dict(hparams or {}))
