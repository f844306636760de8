"""A session as a checkpoint's tensors and plain data, and back. docs/runs.md lists the keys."""

import dataclasses
import math
from typing import Any

from dmdtorch.algorithms.base import Agreement
from dmdtorch.errors import InputError
from dmdtorch.games.game import Game, GrowingGame
from dmdtorch.graphs import Network
from dmdtorch.ranks import Ranks
from dmdtorch.run import fingerprint
from dmdtorch.run.session import Session
from dmdtorch.run.settings import Settings


def capture(session: Session) -> dict[str, Any]:
    """Everything needed to go on. Only rank 0 gets all agents' rows."""
    match, game = session.match, session.match.game
    teams = []
    for team, agents in enumerate(match.agents):
        own = session.states[team] | {"fingerprint": fingerprint.objectives(match, team)}
        teams.append({name: match.ranks.collect(rows, agents).cpu() for name, rows in own.items()})
    growing = isinstance(game, GrowingGame) and not game.complete
    return {
        "round": session.k,
        "settings": session.settings.plain(),
        "horizon": session.horizon,
        "last_step": session.last_step,
        "agreement": dataclasses.asdict(session.agreement),
        "outline": fingerprint.outline(match),
        "weights": fingerprint.weights(session.network),
        "actions": game.actions if isinstance(game, GrowingGame) and growing else None,
        "listed_since": session.listed_since,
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
    k = saved["round"]
    if k > settings.steps:
        raise InputError(f"cannot resume: {k} rounds are done, more than steps={settings.steps}.")
    if saved["actions"] is not None and isinstance(game, GrowingGame):
        game = game.with_actions(saved["actions"])
    agreement = Agreement(**saved["agreement"])
    session = Session(game, network, settings, ranks, agreement, saved["horizon"])
    match = session.match
    fingerprint.check_outline(saved["outline"], match)
    fingerprint.check_weights(saved["weights"], fingerprint.weights(network))
    for team in (0, 1):
        _restore_team(session, team, saved["teams"][team] if ranks.rank == 0 else {})
    if k and not math.isclose(now := session.step_sizes.between(k - 1, k)[0], saved["last_step"]):
        raise InputError(
            f"cannot resume: the schedule gave {saved['last_step']:g} at round {k - 1}, and gives "
            f"{now:g} now."
        )
    for tracker, state in zip(session.regrets, saved["regret"], strict=True):
        tracker.load_state_dict(state)
    session.observer.load_state_dict(saved["observer"], match.like)
    session.k, session.last_step = k, saved["last_step"]
    session.cost, session.listed_since = saved["cost"], saved["listed_since"]
    return session


def _restore_team(session: Session, team: int, whole: dict[str, Any]) -> None:
    match = session.match
    ranks, agents = match.ranks, match.agents[team]
    now = fingerprint.objectives(match, team)
    then = ranks.deal(whole.get("fingerprint"), now, agents)
    ranks.agree(lambda: fingerprint.check_objectives(match, team, then, now))
    state = session.states[team]
    for name, rows in state.items():
        state[name] = ranks.deal(whole.get(name), rows, agents)
