"""The solver on plain tensors, against HiGHS and closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch.testing import assert_close

from dmdtorch.interior import Constraints, Solver, Status
from dmdtorch.interior.linear import Matrix, System


@dataclass
class Affine:
    matrix: torch.Tensor
    constant: torch.Tensor
    affine = True

    def __call__(self, points):
        return (self.matrix @ points[..., None])[..., 0] + self.constant

    def jacobian(self, points):
        return self.matrix.expand(len(points), -1, -1)


def solved(field, constraints):
    solver = Solver(field, constraints)
    iterate = solver.solve(constraints.inside.expand(len(field.constant), -1))
    return solver.point(iterate), iterate


def test_a_batch_of_linear_programs():
    rng = np.random.default_rng(0)
    rows, limits, costs = rng.normal(size=(12, 6)), rng.random(12), rng.normal(size=(5, 6))
    inequalities = torch.tensor(rows), torch.tensor(limits)
    inside = torch.zeros(6).double()
    constraints = Constraints.around(inside, -2.0, 3.0, inequalities=inequalities)
    points, iterate = solved(Affine(torch.zeros(6, 6).double(), torch.tensor(costs)), constraints)
    assert (iterate.status == Status.SETTLED).all()
    for point, cost in zip(points, costs, strict=True):
        np.testing.assert_allclose(point, linprog(cost, rows, limits, bounds=(-2, 3)).x, atol=1e-9)


def test_a_problem_that_fails_changes_no_other():
    targets, constraints = torch.randn(3, 4).double(), Constraints.shares(4, 1.0)
    spoiled = targets.clone()
    spoiled[1] = torch.nan
    clean, _ = solved(Affine(torch.eye(4).double(), -targets), constraints)
    points, iterate = solved(Affine(torch.eye(4).double(), -spoiled), constraints)
    assert iterate.status.flatten().tolist() == [Status.SETTLED, Status.BLOCKED, Status.SETTLED]
    assert torch.equal(points[::2], clean[::2])


def test_a_problem_with_no_answer_ends():
    line = Constraints.around(torch.ones(1).double(), low=0.0)
    _, iterate = solved(Affine(torch.zeros(1, 1).double(), -torch.ones(1, 1).double()), line)
    assert iterate.status.item() in (Status.SLOW, Status.BLOCKED)


@pytest.mark.parametrize("least_pivot", [1.0, 1e-18])
def test_a_large_system_is_solved_whether_or_not_elimination_is_accurate(least_pivot):
    coupling, diagonal = torch.randn(120, 120).double(), 1 + torch.rand(1, 240).double()
    diagonal[:, :240:3] *= least_pivot
    entries = torch.zeros(1, 240, 240).double()
    entries[:, :120, 120:], entries[:, 120:, :120] = coupling, -coupling.T
    matrix, right = Matrix(entries, torch.arange(240)), torch.randn(1, 240).double()
    assert len(matrix.split.gone) == 120
    expected = torch.linalg.solve(entries + diagonal.diag_embed(), right)
    assert_close(System(matrix, diagonal).solve(right), expected, rtol=1e-8, atol=1e-10)
