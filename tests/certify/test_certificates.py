"""Reported gaps against true ones, which come from linear programs and closed forms."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, minimize

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning
from dmdtorch.metrics import evaluate

# Each is max(p·m, q·m), written so that autograd's slope at m = 0 is mostly not between p and q.
KINKS = [
    (lambda m: m.abs(), -1, 1),
    (lambda m: m.relu() - (-m).relu(), 1, 1),
    (lambda m: 3 * m.relu() - (-m).relu(), 1, 3),
    (lambda m: 2 * m.clamp(min=0) + m.clamp(max=0), 1, 2),
    (lambda m: torch.where(m > 0, 2 * m, 0) + torch.where(m < 0, m, 0), 1, 2),
    (lambda m: torch.maximum(m, -2 * m), -2, 1),
    (lambda m: (-m).relu() * 3 - m.abs(), -2, -1),
    (lambda m: torch.stack([m, m]).norm(p=1) - 3 * m.relu() + 3 * (-m).relu(), -5, -1),
    (lambda m: torch.stack([m, 0 * m]).amax() + (m * m).sqrt(), -1, 2),
    (lambda m: torch.stack([0.6 * m, 0.8 * m]).norm() - 2 * m.relu() + 2 * (-m).relu(), -3, -1),
]


class Side:
    """A piecewise linear convex function on a box or a simplex, with all its kinks at `start`."""

    def __init__(self, rng):
        self.size = size = int(rng.choice([2, 4]))
        self.simplex = rng.random() < 0.4
        if self.simplex:
            self.set, self.start = dmd.Simplex(size), np.zeros(size)
            played = rng.choice([1, 2, size])
            self.start[rng.permutation(size)[:played]] = 1 / played
        else:
            self.set, self.start = dmd.Box([-1] * size, 1), rng.choice([-1, 0, 0.5, 1], size)
        self.kinks = [KINKS[i] for i in rng.integers(len(KINKS), size=3)]
        self.normals = rng.integers(-2, 3, (3, size)).astype(float)
        self.normals[:, 0] += ~self.normals.any(1)

    def __call__(self, point):
        margins = torch.tensor(self.normals) @ (point - torch.tensor(self.start))
        return sum(kink(margins[i]) for i, (kink, _, _) in enumerate(self.kinks))

    def gain(self, point, tilt):
        """How far this function plus ⟨tilt, ·⟩ lies above its minimum, at `point`."""
        pieces = [
            np.r_[slope * normal, -np.eye(3)[i]]
            for i, ((_, *slopes), normal) in enumerate(zip(self.kinks, self.normals, strict=True))
            for slope in slopes
        ]
        total = {"A_eq": [[1] * self.size + [0] * 3], "b_eq": [1]} if self.simplex else {}
        least = linprog(
            np.r_[tilt, np.ones(3)],
            A_ub=pieces,
            b_ub=np.array(pieces)[:, : self.size] @ self.start,
            bounds=[(0 if self.simplex else -1, 1)] * self.size + [(None, None)] * 3,
            **total,
        )
        return float(self(torch.tensor(point))) + tilt @ point - least.fun


def kinked_game(seed):
    """A game, and the duality gap of any of its points."""
    rng = np.random.default_rng(seed)
    first, second = Side(rng), Side(rng)
    coupling = rng.normal(size=(first.size, second.size)) * rng.choice([0, 0.3])
    sign = rng.choice([-1, 1])

    def objective(x, y):
        return sign * (first(x) + x @ torch.tensor(coupling) @ y - second(y))

    def true_gap(x, y):
        x, y = np.asarray(x), np.asarray(y)
        return first.gain(x, coupling @ y) + second.gain(y, -x @ coupling)

    starts = {"x0": first.start, "y0": second.start}
    return dmd.Game(objective, first.set, second.set, maximize=bool(sign < 0), **starts), true_gap


@pytest.mark.parametrize("seed", range(16))
def test_no_gap_on_kinks_faces_and_vertices_is_below_the_true_one(seed):
    game, true_gap = kinked_game(seed)
    true = true_gap(*game.starts)
    assert true - 1e-12 <= evaluate(game, *game.starts)[1] <= 4 * true + 1e-9


@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize("seed", range(24, 28))
def test_no_run_from_such_a_start_reports_less_than_the_true_gap(seed):
    game, true_gap = kinked_game(seed)
    algorithm = ("tracking", "mirror_descent")[seed % 2]
    result = dmd.train(game, algorithm=algorithm, tol=1e-9, steps=10, track=0, engine="eager")
    assert (result.gap_kind, result.convexity) == ("certificate", "tested")
    assert result.history[0]["gap/last"] >= true_gap(*game.starts) - 1e-12
    assert result.gap >= true_gap(result.x, result.y) - 1e-12


@pytest.mark.parametrize("guard", [1e-12, 1e-8])
def test_a_guard_at_the_boundary_hides_no_gain(guard):
    game = dmd.Game(lambda x, y: x[0] - x[0].clamp_min(guard).sqrt(), dmd.Box(0, 1), dmd.Simplex(1))
    assert 0.249 < evaluate(game, [0], [1])[1] < 0.32


def test_a_tie_that_rounding_keeps_beside_the_point_hides_no_gain():
    def objective(x, y):
        margin = (x[0] + 1e6) - 1e6
        return margin.relu() - (-margin).relu()

    assert evaluate(dmd.Game(objective, dmd.Box(-1, 1), dmd.Simplex(1)), [0], [1])[1] > 0.999


def support_vector_machine(x):
    """The game, its minimiser and its minimum, by SLSQP on the quadratic program."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(24, 5)) + 0.4

    def objective(w, y, own):
        return (1 - own @ w).relu().mean() + 0.05 * w @ w

    least = minimize(
        lambda z: z[5:].mean() + 0.05 * z[:5] @ z[:5],
        np.r_[np.zeros(5), np.ones(24)],
        method="SLSQP",
        bounds=[(None, None)] * 5 + [(0, None)] * 24,
        constraints={"type": "ineq", "fun": lambda z: z[5:] - 1 + rows @ z[:5]},
        options={"ftol": 1e-15},
    )
    return dmd.Game(objective, x, dmd.Simplex(1), rows.reshape(3, 8, 5)), least.x[:5], least.fun


@pytest.mark.parametrize("x", [dmd.Ball([0] * 5, 10), dmd.Box([-1e4] * 5, 1e4), dmd.Reals(5)])
def test_the_gap_beside_a_kink_is_tight(x):
    game, best, least = support_vector_machine(x)
    point = best + 1e-5 * np.random.default_rng(1).normal(size=5)
    value, gap = evaluate(game, point, [1])
    assert value - least - 1e-9 <= gap <= 1.3 * (value - least)


def test_an_arena_reports_the_tight_gap():
    game = dmd.Game(lambda x, y: x.abs().sum(), dmd.Box([-9, -9], 9), dmd.Simplex(1), x0=[1e-6, 0])
    assert 1e-6 <= dmd.nn.Arena(game, dmd.Network.ring(3)).gap() <= 1.3e-6


def test_a_run_on_a_kink_meets_tol_and_resumes_to_the_same_gap(tmp_path):
    game, _, least = support_vector_machine(dmd.Ball([0] * 5, 10))
    settings = {"tol": 2e-3, "track": 0, "engine": "eager", "reference": False}
    whole = dmd.train(game, steps=5000, **settings)
    assert whole.converged
    assert whole.value - least <= whole.gap
    assert whole.history[-1]["gap/worst_agent_last"] > 10 * whole.gap
    with pytest.warns(DmdWarning, match="not converged"):
        dmd.train(game, steps=whole.steps // 2, folder=tmp_path, **settings)
    resumed = dmd.train(game, steps=5000, resume=tmp_path, **settings)
    assert (resumed.steps, resumed.gap) == (whole.steps, whole.gap)


def test_a_kink_in_the_objective_and_a_penalty_are_both_counted():
    game = dmd.Game(
        lambda x, y: (x - 1).abs().sum(), dmd.Reals(2), dmd.Simplex(1), x_penalty=dmd.L1([0.5, 2])
    )
    value, gap = evaluate(game, [1, 1e-6], [1])
    assert value == pytest.approx(1.5 + 1e-6, abs=1e-12)
    assert 0.999e-6 <= gap <= 1.3e-6


def test_a_steep_smooth_cost_keeps_its_own_tangent():
    game = dmd.Game(lambda x, y: (x * x.log()).sum() + 40 * x[0], dmd.Simplex(2), dmd.Simplex(1))
    assert evaluate(game, torch.tensor([-40.0, 0], dtype=torch.float64).softmax(0), [1])[1] < 1e-10


def test_a_very_wide_box_does_not_keep_an_exact_answer_from_a_small_gap():
    rng = np.random.default_rng(0)
    rows, targets = torch.tensor(rng.normal(size=(9, 4))), torch.tensor(rng.normal(size=9))
    game = dmd.Game(
        lambda x, y: (rows @ x - targets).square().sum(), dmd.Box([-1e10] * 4, 1e10), dmd.Simplex(1)
    )
    assert evaluate(game, np.linalg.lstsq(rows, targets)[0], [1])[1] < 1e-10
