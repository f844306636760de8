"""Setting up a run, new or resumed, and handing it to the driver."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from dmdtorch.algorithms import Newton
from dmdtorch.distributed.group import claim_device
from dmdtorch.distributed.ranks import Ranks
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.graphs import Network, exponential
from dmdtorch.problem.game import Game
from dmdtorch.problem.modules.game import ModuleGame
from dmdtorch.run import fallback, fingerprint, snapshot
from dmdtorch.run.base_session import BaseSession
from dmdtorch.run.driver import Driver
from dmdtorch.run.hooks import Hooks
from dmdtorch.run.memory import Host, check_fits
from dmdtorch.run.module_session import ModuleSession, with_defaults
from dmdtorch.run.progress import progress_bar
from dmdtorch.run.record.folder import RunFolder
from dmdtorch.run.record.result import Result
from dmdtorch.run.session import Session
from dmdtorch.run.settings import Settings
from dmdtorch.run.warm_start import started_from
from dmdtorch.threads import threads

# Below this many numbers a round, waking a second thread costs more than it saves.
_TINY = 100_000


# Checking a graph takes longer than solving a small game, and such games come in series.
@functools.lru_cache(maxsize=1)
def _default_network(n1: int, n2: int) -> Network:
    return Network.of(exponential, n1, n2)


def _load(folder: RunFolder, ranks: Ranks) -> dict[str, Any] | None:
    """The checkpoint to go on from, if any. Only rank 0 gets the agents' rows, to deal them out."""
    loaded = ranks.jointly(lambda: folder.load() if ranks.rank == 0 else None)
    shared = ranks.lead(lambda: None if loaded is None else loaded | {"teams": None})
    return loaded or shared


@contextlib.contextmanager
def open_session(
    game: Game | ModuleGame,
    network: Network | None,
    given: Mapping[str, Any],
    ranks: Ranks,
    folder: RunFolder | None,
    start: Any = None,
) -> Iterator[BaseSession]:
    """A new session with the settings in `given`, or the one in `folder`, ready to be played."""
    if not isinstance(game, Game | ModuleGame) or not isinstance(network, Network | None):
        raise InputError(
            f"expected a Game and a Network, not {type(game).__name__}, {type(network).__name__}."
        )
    saved = None if folder is None else _load(folder, ranks)
    if isinstance(game, ModuleGame) and not saved:
        given = with_defaults(game, given)
    settings = Settings.resumed(saved["settings"], given) if saved else Settings(**given)
    if ranks.size > 1:
        settings.engine = "distributed"
    if settings.reference is None:
        settings.reference = folder is not None
    if start is not None and isinstance(game, Game):
        game = started_from(start, game, settings)
    claim_device(settings.device, ranks)
    n1, n2 = network.agents if network else (game.agents[0] or 1, game.agents[1] or 1)
    handover = None
    if isinstance(settings.algorithm, Newton) and isinstance(game, Game) and not saved:
        handover = fallback.before_placing(settings, game, (n1, n2))
    host = Host.of(ranks)
    ranks.jointly(lambda: check_fits(game, (n1, n2), settings, host))
    network = network or _default_network(n1, n2)
    fingerprint.check_ranks(game, network, settings, ranks)
    with torch.inference_mode(False), torch.no_grad():
        if saved:
            session = snapshot.restore(saved, game, network, settings, ranks)
        elif isinstance(game, ModuleGame):
            session = ModuleSession(game, network, settings, ranks, start=start)
        else:
            session = new = Session(game, network, settings, ranks)
            new.handover = new.handover or handover
        del saved
        with threads(1 if session.touched < _TINY else torch.get_num_threads()):
            yield session


def launch(
    game: Game | ModuleGame,
    network: Network | None,
    given: Mapping[str, Any],
    ranks: Ranks,
    folder: RunFolder | None,
    *,
    start: Any = None,
    hooks: Hooks | None = None,
    progress: bool = False,
    hparams: Mapping[str, Any] | None = None,
) -> Result:
    """Open a session and finish it, with a warning if it falls short of its tolerance."""
    with (
        open_session(game, network, given, ranks, folder, start) as session,
        progress_bar(session.settings.steps, progress and ranks.rank == 0, session.k) as bar,
    ):
        driver = Driver(session, folder, hooks or Hooks(), bar)
        result = driver.run(hparams or {})
    if result.converged is False and not driver.stopped_by_callback and ranks.rank == 0:
        tol = session.settings.tol or 0
        above = f", above tol={tol:g}" if result.gap > tol else ""
        cause = f" {result.shortfall}" if result.shortfall else ""
        warnings.warn(
            f"not converged: the best gap in {result.steps:,} rounds is {result.gap:.3g}{above}. "
            f"That best answer is kept.{cause}",
            DmdWarning,
            stacklevel=3,
        )
    elif result.converged is None and result.shortfall and ranks.rank == 0:
        warnings.warn(result.shortfall, DmdWarning, stacklevel=3)
    return result
