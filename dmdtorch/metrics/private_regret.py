"""Regret in a game with private variables.

Agent i chooses shared coordinates s and its own block b. With every other block as it was played,
its cost in a round is

    f(s, b) = U(s, the blocks as played) + f_i(its s as played, b) − f_i(its s and b as played)

against the rivals as it heard them. So its regret is the paper's for the shared coordinates, plus
what its own best block would have saved on its own cost. The gradient of f is the one that the
agents follow.
"""

import torch
from torch import Tensor

from dmdtorch.metrics.regret import Regret
from dmdtorch.problem.placed import PlacedGame


class PrivateRegret(Regret):
    """It watches all agents, since U depends on all their blocks."""

    def __init__(
        self, placed: PlacedGame, team: int, tracked: int, cap: int, start: int = 0
    ) -> None:
        super().__init__(placed, team, tracked, cap, start)
        self.watched, self._sides = placed.agents[team], (team, 1 - team)
        self._own = torch.eye(tracked, self.watched, device=placed.like.device).bool()[..., None]
        self._masks = [placed.shared_mask(side) for side in (0, 1)]

    def circumstances(self, own: Tensor, heard: Tensor) -> Tensor:
        return torch.cat(
            [
                rows.flatten(-len(self.placed.sets[t].shape))
                for t, rows in zip(self._sides, (own, heard), strict=True)
            ],
            -1,
        )

    def _action(self, team: int, shared: Tensor, blocks: Tensor) -> Tensor:
        """Whole actions, one for each round and tracked agent, from flat rows.

        Args:
            shared: `[rounds, tracked, size]`, for the shared coordinates.
            blocks: `[rounds, 1 or tracked, agents, size]`, for the private ones.
        """
        shape = self.placed.sets[team].shape
        if self.placed.sharing[team] is None:
            return shared.flatten(0, 1).unflatten(-1, shape)
        rows = shared[:, :, None].where(self._masks[team], blocks)
        return self.placed.joined(team, rows.flatten(0, 1).unflatten(-1, shape))

    def _costs(self, own: Tensor, heard: Tensor, rounds: Tensor | None = None) -> list[Tensor]:
        (team, rival), placed, count = self._sides, self.placed, self.tracked
        played, heard = heard.split([placed.sets[side].size for side in self._sides], -1)
        rivals = self._action(rival, heard[:, :count], heard[:, None])
        rounds = None if rounds is None else rounds.repeat_interleave(count)

        def at(shared: Tensor, blocks: Tensor) -> tuple[Tensor, Tensor]:
            action = self._action(team, shared, blocks)
            values, slopes = placed.whole.team_cost(team, action, rivals, rounds)
            return values.view(own.shape[:2]), slopes

        points = own.flatten(2)
        values, slopes = at(points, played[:, None])
        if placed.sharing[team] is None:
            return [values, slopes.view(own.shape)]
        # Block i appears in U only through f_i/agents.
        changed, pulls = at(played[:, :count], points[:, :, None].where(self._own, played[:, None]))
        values = values + self.watched * (changed - at(played[:, :count], played[:, None])[0])
        slopes, pulls = (
            (placed.shown(team, whole).view(*own.shape[:2], self.watched, -1) * self._own).sum(2)
            for whole in (slopes, pulls)
        )
        return [values, slopes.where(self._masks[team], self.watched * pulls).view(own.shape)]


def regret_tracker(placed: PlacedGame, team: int, tracked: int, cap: int, start: int) -> Regret:
    """The regret of a team's first `tracked` agents, in a game of either kind."""
    return (PrivateRegret if any(placed.sharing) else Regret)(placed, team, tracked, cap, start)
