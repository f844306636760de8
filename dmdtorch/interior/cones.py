"""The cones that slacks s and their duals λ stay inside, each linearised at one iterate.

A step aims for s∘λ = target. Linearised, that is Δλ = aim − λ − W·Δs. Tensors are flat, with a
leading axis of problems.
"""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor


class Cone(Protocol):
    def weigh(self, change: Tensor) -> Tensor:
        """W·Δs."""

    def aim(self, target: Tensor, slack_change: Tensor, dual_change: Tensor) -> Tensor:
        """s⁻¹∘(target − Δs∘Δλ), where the changes are the predictor's."""

    def overshoot(self, slack_change: Tensor, dual_change: Tensor) -> Tensor:
        """1/α for the step α at which s or λ meets the boundary; at most 0 if neither does."""


class Nonnegative:
    """s ≥ 0, for which W is the diagonal `weights`."""

    def __init__(self, slack: Tensor, dual: Tensor) -> None:
        self._slack, self._dual, self.weights = slack, dual, dual / slack

    def weigh(self, change: Tensor) -> Tensor:
        return self.weights * change

    def aim(self, target: Tensor, slack_change: Tensor, dual_change: Tensor) -> Tensor:
        return target.addcmul(slack_change, dual_change, value=-1) / self._slack

    def overshoot(self, slack_change: Tensor, dual_change: Tensor) -> Tensor:
        shares = (slack_change / self._slack).minimum(dual_change / self._dual)
        return -shares.amin(1, keepdim=True) if shares.shape[1] else shares.sum(1, keepdim=True)


def _symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


class Semidefinite:
    """An n × n matrix with no negative eigenvalue, with the linearisation known as HKM."""

    def __init__(self, slack: Tensor, dual: Tensor, n: int) -> None:
        self._n, self._dual = n, self._square(dual, n)
        factors, failed = torch.linalg.cholesky_ex(
            torch.stack([self._square(slack, n), self._dual])
        )
        # A matrix that rounding has put on the boundary gives no step.
        factors = factors.where(failed[..., None, None] == 0, torch.nan)
        identity = torch.eye(n, dtype=slack.dtype, device=slack.device)
        self._whitening = torch.linalg.solve_triangular(factors, identity, upper=False)
        self._inverse = self._whitening[0].mT @ self._whitening[0]

    @staticmethod
    def _square(flat: Tensor, n: int) -> Tensor:
        return _symmetric(flat.reshape(-1, n, n))

    def matrix(self) -> Tensor:
        """W."""
        half = torch.einsum("bij,bkl->bikjl", self._inverse, self._dual)
        return (half + half.permute(0, 2, 1, 4, 3)).reshape(-1, self._n**2, self._n**2) / 2

    def weigh(self, change: Tensor) -> Tensor:
        return _symmetric(self._inverse @ self._square(change, self._n) @ self._dual).flatten(1)

    def aim(self, target: Tensor, slack_change: Tensor, dual_change: Tensor) -> Tensor:
        product = self._square(slack_change, self._n) @ self._square(dual_change, self._n)
        return _symmetric(target[..., None] * self._inverse - self._inverse @ product).flatten(1)

    def overshoot(self, slack_change: Tensor, dual_change: Tensor) -> Tensor:
        changes = torch.stack([self._square(part, self._n) for part in (slack_change, dual_change)])
        shares = (self._whitening @ changes @ self._whitening.mT).nan_to_num(0, 0, 0)
        return -torch.linalg.eigvalsh(shares)[..., :1].amin(0)


class Joined:
    """Several cones side by side, with `sizes` slacks each."""

    def __init__(self, cones: Sequence[Cone], sizes: Sequence[int]) -> None:
        self._cones, self._sizes = cones, list(sizes)

    def _parts(self, *flat: Tensor) -> list[tuple[Cone, list[Tensor]]]:
        pieces = zip(*(whole.split(self._sizes, 1) for whole in flat), strict=True)
        return [(cone, list(own)) for cone, own in zip(self._cones, pieces, strict=True)]

    def weigh(self, change: Tensor) -> Tensor:
        return torch.cat([cone.weigh(*own) for cone, own in self._parts(change)], 1)

    def aim(self, target: Tensor, slack_change: Tensor, dual_change: Tensor) -> Tensor:
        parts = self._parts(slack_change, dual_change)
        return torch.cat([cone.aim(target, *own) for cone, own in parts], 1)

    def overshoot(self, slack_change: Tensor, dual_change: Tensor) -> Tensor:
        parts = self._parts(slack_change, dual_change)
        return torch.stack([cone.overshoot(*own) for cone, own in parts]).amax(0)
