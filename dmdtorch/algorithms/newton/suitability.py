"""Why Newton's method does not fit a run, if it does not. Each reason completes a sentence."""

import torch

from dmdtorch.algorithms.newton import derivatives
from dmdtorch.certify import kinks
from dmdtorch.certify.probing import Prober
from dmdtorch.errors import first_line
from dmdtorch.faults import Faults
from dmdtorch.interior.linear import MOST_UNKNOWNS
from dmdtorch.problem.game import Game
from dmdtorch.problem.placed import PlacedGame

# All agents' second derivatives together; 1 GB.
_MOST_NUMBERS = 2**27


def _too_large(unknowns: int) -> str | None:
    if unknowns <= MOST_UNKNOWNS:
        return None
    return f"its matrix would have {unknowns:,} rows, and its limit is {MOST_UNKNOWNS:,}"


def _too_many(numbers: int) -> str | None:
    if numbers <= _MOST_NUMBERS:
        return None
    return (
        f"the agents' second derivatives would be {numbers:,} numbers, and its limit is "
        f"{_MOST_NUMBERS:,}"
    )


def is_sparse(game: Game) -> bool:
    """Whether the linear systems are, whose size then shows only once the method has begun."""
    return (game.x._sparse or game.y._sparse) and not any(game.team_sharing)


def from_description(
    game: Game, agents: tuple[int, int], faults: Faults, device: torch.device
) -> str | None:
    """What can be told before anything is allocated."""
    needs_exact = {
        "the gradients are noisy": faults.uses("gradient"),
        "the messages are rounded": faults.uses("message"),
        "the game draws mini-batches": game.batch_size,
        "the costs change by the round": game.by_round,
    }
    if cause := next((cause for cause, holds in needs_exact.items() if holds), None):
        return f"{cause}, and it needs exact sums of one fixed cost"
    if game.listed_actions() is not None:
        return "the game's list of actions grows during the run"
    if device.type == "mps":
        return "it needs float64, which this device lacks"
    if is_sparse(game):
        return None
    size = game.x.size + game.y.size
    if reason := _too_large(size):
        return reason
    if any(game.team_sharing):
        return _too_many(agents[0] * game.x.size * game.y.size)
    return _too_many((agents[0] * game.x.size + agents[1] * game.y.size) * size)


def _held_by_pairs(placed: PlacedGame) -> int:
    """With private variables: the second derivatives, and the rows of the pairs' own unknowns."""
    assert placed.constraints is not None
    sizes, unknowns = [geometry.size for geometry in placed.sets], placed.constraints.unknowns
    shared = sum(own.size if own else size for own, size in zip(placed.sharing, sizes, strict=True))
    curved = sum(size**2 for size, linear in zip(sizes, placed.linear, strict=True) if not linear)
    return placed.agents[0] * (curved + 2 * (unknowns - shared) * unknowns)


def from_sets(placed: PlacedGame) -> str | None:
    private = any(placed.sharing)
    if private and placed.ranks.size > placed.agents[0]:
        return "with private variables it needs an agent in every process"
    if constraints := placed.constraints:
        if is_sparse(placed.game):
            return None
        return _too_large(constraints.unknowns) or _too_many(private and _held_by_pairs(placed))
    lacking = next(geometry for geometry in placed.all_sets if not geometry._constraints())
    return (
        f"it needs sets and penalties as constraints, which {lacking!r} does not give. The "
        "built-in sets and L1 do"
    )


def _failure(placed: PlacedGame) -> str | None:
    if placed.game.convex_by_construction:
        return None
    point = [geometry.start().to(placed.like) for geometry in placed.sets]
    try:
        for team in (0, 1):
            derivatives.curvatures(placed, team, point, torch.eye(1, placed.sets[team].size))
    except Exception as error:
        return first_line(error).rstrip(".")
    return None


def from_objective(placed: PlacedGame) -> str | None:
    if failure := next(filter(None, placed.ranks.share(_failure(placed))), None):
        return f"autograd has no second derivative of the objective ({failure})"
    if all(placed.smooth):
        return None
    prober = Prober(placed)
    if team := prober.run(lambda: next((c.team + 1 for c in prober.teams if kinks.found(c)), 0)):
        return (
            f"the objective has a kink in {'xy'[team - 1]}, where its slope jumps. Smooth it, or "
            "write an absolute value as an L1 penalty"
        )
    return None
