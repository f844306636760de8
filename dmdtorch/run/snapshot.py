"""A session as a checkpoint's tensors and plain data, and back. docs/runs.md lists the keys."""

import dataclasses
import math
from typing import Any

from torch import Tensor

from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.distributed.ranks import Ranks
from dmdtorch.engines.round import SPENT
from dmdtorch.errors import InputError
from dmdtorch.graphs import Network
from dmdtorch.problem.game import Game
from dmdtorch.problem.modules.game import ModuleGame
from dmdtorch.run import fingerprint, module_snapshot
from dmdtorch.run.base_session import BaseSession
from dmdtorch.run.fallback import Handover
from dmdtorch.run.module_session import ModuleSession
from dmdtorch.run.record import upgrade
from dmdtorch.run.session import Session
from dmdtorch.run.settings import Settings


def capture(session: BaseSession) -> dict[str, Any]:
    """Everything needed to go on. Only rank 0 gets all agents' rows."""
    if isinstance(session, Session):
        entries = _game_entries(session)
        more = [{"fingerprint": fingerprint.agents(session.placed, team)} for team in (0, 1)]
    else:
        assert isinstance(session, ModuleSession)
        entries, more = module_snapshot.capture(session)
    teams = [
        {
            name: (session.ranks.collect(rows, agents) if rows.ndim else rows).cpu()
            for name, rows in (state | own).items()
            if name != SPENT
        }
        for state, own, agents in zip(session.states, more, session.network.agents, strict=True)
    ]
    return entries | {
        "round": session.k,
        "settings": session.settings.plain(),
        "engine": session.engine.name,
        "horizon": session.horizon,
        "last_step": session.last_step,
        "agreement": dataclasses.asdict(session.agreement),
        "teams": teams,
        "cost": session.cost,
    }


def _game_entries(session: Session) -> dict[str, Any]:
    return {
        "outline": fingerprint.outline(session),
        "actions": session.game.listed_actions(),
        "listed_since": session.listed_since,
        "handover": session.handover and list(session.handover),
        "regret": [tracker.state_dict() for tracker in session.regrets],
        "observer": session.observer.state_dict(),
    }


def restore(
    saved: dict[str, Any],
    game: Game | ModuleGame,
    network: Network,
    settings: Settings,
    ranks: Ranks,
) -> BaseSession:
    """The session that `saved` holds, unless the inputs are not its own.

    Only rank 0 needs to have `saved["teams"]`.
    """
    saved = upgrade.checkpoint(saved, settings.algorithm)
    k = saved["round"]
    if k > settings.steps:
        raise InputError(f"cannot resume: {k} rounds are done, more than steps={settings.steps}.")
    if ("modules" in saved) != isinstance(game, ModuleGame):
        kind = "ModuleGame" if "modules" in saved else "Game"
        raise InputError(f"cannot resume: that run played a {kind}, and this is none.")
    agreement = saved["agreement"] and Agreement(**saved["agreement"])
    given = network, settings, ranks, agreement, saved["horizon"]
    session: BaseSession
    if isinstance(game, ModuleGame):
        session = modules = ModuleSession(game, *given)
        module_snapshot.check_outline(saved, modules)
        module_snapshot.restore(saved, modules, [_dealt(saved, session, team) for team in (0, 1)])
    else:
        game = game if saved["actions"] is None else game.with_actions(saved["actions"])
        session = _restored(saved, Session(game, *given, resumed=True))
    if k:
        _check_schedule(session, k - 1, saved["last_step"])
    session.k, session.last_step, session.cost = k, saved["last_step"], saved["cost"]
    # It stands until another round is played.
    session.engine.name = saved["engine"]
    return session


def _restored(saved: dict[str, Any], session: Session) -> Session:
    placed = session.placed
    session.ranks.jointly(lambda: fingerprint.check_outline(saved["outline"], session))
    for team in (0, 1):
        checksums = _dealt(saved, session, team)["fingerprint"].to(placed.like)
        fingerprint.check_agents(placed, team, checksums, fingerprint.agents(placed, team))
    # The checks may now judge the game's convexity otherwise, and regret is kept only with it.
    if len(saved["regret"]) != len(session.regrets):
        session.drop_regret()
    for tracker, state in zip(session.regrets, saved["regret"], strict=False):
        tracker.load_state_dict(state)
    session.observer.load_state_dict(saved["observer"], placed.like)
    session.listed_since = saved["listed_since"]
    session.handover = (handover := saved.get("handover")) and Handover(*handover)
    return session


def _check_schedule(session: BaseSession, k: int, saved: float) -> None:
    now = session.step_sizes.between(k, k + 1)[0]
    if not math.isclose(now, saved):
        raise InputError(
            f"cannot resume: the schedule gave {saved:g} at round {k}, and gives {now:g} now."
        )


def _dealt(saved: dict[str, Any], session: BaseSession, team: int) -> dict[str, Tensor]:
    """Give a team its stored state, and return this rank's rows of the other stored entries."""
    ranks, state = session.ranks, session.states[team]
    whole, rows = saved["teams"][team] if ranks.rank == 0 else {}, len(session.placed.rows[team])
    forms = ranks.lead(lambda: {name: (t.shape, t.dtype) for name, t in whole.items()})

    def deal(name: str, like: Tensor) -> Tensor:
        if not like.ndim:
            return ranks.lead(lambda: whole[name]).to(like)
        return ranks.deal(whole.get(name), like, session.network.agents[team])

    state |= {name: deal(name, like) for name, like in state.items() if name != SPENT}
    return {
        name: deal(name, session.like.new_empty(shape and (rows, *shape[1:]), dtype=dtype))
        for name, (shape, dtype) in forms.items()
        if name not in state
    }
