"""What a checkpoint of a `ModuleGame` holds besides the algorithm's state."""

import zlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch.errors import InputError
from dmdtorch.metrics.records import Measurement
from dmdtorch.problem.modules.weights import Weights
from dmdtorch.run import fingerprint
from dmdtorch.run.module_session import ModuleSession

_WEIGHTS, _OPTIMIZER = "weights/", "optimizer/"


def _outline(session: ModuleSession) -> dict[str, Any]:
    facts, placed = fingerprint.inputs(session.game, session.network), session.placed
    for team, (stacks, stepper) in enumerate(zip(placed.stacks(), session.steppers, strict=True)):
        owner = f"team {team + 1}'s"
        facts[f"{owner} optimizer"] = stepper and stepper.description
        facts[f"the number of {owner} trained weights"] = sum(
            own.shape[1:].numel() for own in stacks.trained.values()
        )
        facts[f"the order of {owner} weights"] = float(
            zlib.crc32(ascii(list(stacks.weights)).encode())
        )
        facts[f"{owner} geometry"] = f"entropy on {session.sets[team].entropic_simplices} simplices"
        for name, stack in placed.teams[team].inventory().weights.items():
            facts[f"the shape of {owner} {name}"] = list(stack.shape[1:])
            if (geometry := getattr(stack, "geometry", None)) is not None:
                facts[f"the set of {owner} {name}"] = fingerprint.of_set(
                    geometry, placed.agents[team]
                )
    return facts


def check_outline(saved: dict[str, Any], session: ModuleSession) -> None:
    session.ranks.jointly(lambda: fingerprint.refuse_changes(saved["outline"], _outline(session)))


def _place(session: ModuleSession) -> list[Any]:
    """What a loss's random numbers depend on, beside the seed and the round."""
    return [session.ranks.size, session.like.device.type]


def capture(session: ModuleSession) -> tuple[dict[str, Any], list[Weights]]:
    """The checkpoint's entries, and for each team the further tensors with a row for each agent."""
    placed, costs, modules, rows = session.placed, session.at_means()[1], [], []
    for team, stepper in enumerate(session.steppers):
        own = {f"{_WEIGHTS}{name}": stack for name, stack in placed.apart(team).items()}
        own |= {f"{_OPTIMIZER}{name}": t for name, t in (stepper.rows() if stepper else {}).items()}
        rows.append(own | {"fingerprint": costs[team].to(session.like)})
        each = session.ranks.share(stepper.each() if stepper else [])
        modules.append(
            {
                "frozen": {name: stack.one for name, stack in placed.frozen(team).items()},
                "extra_states": placed.extra_states(team),
                "optimizers": [state for rank in each for state in rank],
            }
        )
    history = [vars(row) for row in session.history]
    entries = {"modules": modules, "history": history, "place": _place(session)}
    return entries | {"outline": _outline(session)}, rows


def _under(prefix: str, rows: Weights) -> Weights:
    return {name.removeprefix(prefix): t for name, t in rows.items() if name.startswith(prefix)}


def restore(saved: dict[str, Any], session: ModuleSession, rows: Sequence[Weights]) -> None:
    """The inverse of `capture`. No initial weight survives it, so those may have changed."""
    placed = session.placed
    for team, (stored, stepper) in enumerate(zip(saved["modules"], session.steppers, strict=True)):
        weights, own = placed.teams[team].inventory().weights, placed.rows[team]
        for name, values in _under(_WEIGHTS, rows[team]).items():
            weights[name].copy_(values)
        for name, stack in placed.frozen(team).items():
            stack.refill(stored["frozen"][name].to(stack.one))
        placed.teams[team].set_extra_states(stored["extra_states"][own.start : own.stop])
        if stepper:
            stepper.load(_under(_OPTIMIZER, rows[team]), stored["optimizers"])
    session.history[:] = [Measurement(**row) for row in saved["history"]]
    session.k = saved["round"]
    if saved["place"] == _place(session):
        costs = session.at_means()[1]
        session.ranks.jointly(lambda: _check_costs(session, costs, rows))


def _check_costs(session: ModuleSession, costs: Sequence[Tensor], rows: Sequence[Weights]) -> None:
    for team, (now, stored) in enumerate(zip(costs, rows, strict=True)):
        before, slack = stored["fingerprint"].to(now), torch.finfo(now.dtype).eps ** 0.5
        changed = (now - before).abs() > slack * (before.abs() + before.abs().mean())
        if changed.any():
            agent = session.placed.rows[team][int(changed.nonzero()[0])]
            raise InputError(
                f"cannot resume: on the last round's batch, the cost of team {team + 1}'s agent "
                f"{agent} is not what it was in that run. Give the same loss and data, and seed "
                "whatever is random in making them."
            )
