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
from dmdtorch.run import fingerprint
from dmdtorch.run.fallback import Handover
from dmdtorch.run.record import upgrade
from dmdtorch.run.session import Session
from dmdtorch.run.settings import Settings


def capture(session: Session) -> dict[str, Any]:
    """Everything needed to go on. Only rank 0 gets all agents' rows."""
    placed, game = session.placed, session.placed.game
    teams = []
    for team, agents in enumerate(placed.agents):
        own = session.states[team] | {"fingerprint": fingerprint.agents(placed, team)}
        teams.append(
            {
                name: (placed.ranks.collect(rows, agents) if rows.ndim else rows).cpu()
                for name, rows in own.items()
                if name != SPENT
            }
        )
    return {
        "round": session.k,
        "settings": session.settings.plain(),
        "engine": session.engine.name,
        "horizon": session.horizon,
        "last_step": session.last_step,
        "agreement": dataclasses.asdict(session.agreement),
        "outline": fingerprint.outline(session),
        "actions": game.listed_actions(),
        "listed_since": session.listed_since,
        "handover": session.handover and list(session.handover),
        "teams": teams,
        "regret": [tracker.state_dict() for tracker in session.regrets],
        "cost": session.cost,
        "observer": session.observer.state_dict(),
    }


def restore(
    saved: dict[str, Any], game: Game, network: Network, settings: Settings, ranks: Ranks
) -> Session:
    """The session that `saved` holds, unless the inputs are not its own.

    Only rank 0 needs to have `saved["teams"]`.
    """
    saved = upgrade.checkpoint(saved, settings.algorithm)
    k = saved["round"]
    if k > settings.steps:
        raise InputError(f"cannot resume: {k} rounds are done, more than steps={settings.steps}.")
    if saved["actions"] is not None:
        game = game.with_actions(saved["actions"])
    agreement = saved["agreement"] and Agreement(**saved["agreement"])
    session = Session(game, network, settings, ranks, agreement, saved["horizon"], resumed=True)
    ranks.jointly(lambda: fingerprint.check_outline(saved["outline"], session))
    for team in (0, 1):
        _restore_team(session, team, saved["teams"][team] if ranks.rank == 0 else None)
    if k:
        _check_schedule(session, k - 1, saved["last_step"])
    # The checks may now judge the game's convexity otherwise, and regret is kept only with it.
    if len(saved["regret"]) != len(session.regrets):
        session.drop_regret()
    for tracker, state in zip(session.regrets, saved["regret"], strict=False):
        tracker.load_state_dict(state)
    session.observer.load_state_dict(saved["observer"], session.placed.like)
    session.k, session.last_step = k, saved["last_step"]
    session.cost, session.listed_since = saved["cost"], saved["listed_since"]
    session.handover = (handover := saved.get("handover")) and Handover(*handover)
    # It stands until another round is played.
    session.engine.name = saved["engine"]
    return session


def _check_schedule(session: Session, k: int, saved: float) -> None:
    now = session.step_sizes.between(k, k + 1)[0]
    if not math.isclose(now, saved):
        raise InputError(
            f"cannot resume: the schedule gave {saved:g} at round {k}, and gives {now:g} now."
        )


def _restore_team(session: Session, team: int, whole: dict[str, Tensor] | None) -> None:
    placed, state = session.placed, session.states[team]

    def deal(name: str, like: Tensor) -> Tensor:
        if not like.ndim:
            return placed.ranks.lead(lambda: (whole or {})[name]).to(like)
        return placed.ranks.deal(None if whole is None else whole[name], like, placed.agents[team])

    now = fingerprint.agents(placed, team)
    fingerprint.check_agents(placed, team, deal("fingerprint", now), now)
    for name, rows in state.items():
        if name != SPENT:
            state[name] = deal(name, rows)
