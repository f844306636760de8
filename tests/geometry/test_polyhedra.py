"""Steps and certificates on polyhedral sets, against SciPy and exact arithmetic."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from support import polyhedra
from threadpoolctl import threadpool_limits
from torch.testing import assert_close

from dmdtorch import L1, Box, CappedSimplex, Game, Polytope, Simplex, solve
from dmdtorch.errors import InputError

INF = np.inf


def flow(nodes, arcs, seed=0):
    """A unit of flow from the first node to the last; one of the equations repeats the rest."""
    random = np.random.default_rng(seed)
    incidence = np.zeros((nodes, arcs))
    for arc in range(arcs):
        ends = [arc, arc + 1] if arc < nodes - 1 else random.choice(nodes, 2, replace=False)
        incidence[ends, arc] = 1, -1
    supply = np.eye(nodes)[0] - np.eye(nodes)[-1]
    return {"A_eq": incidence, "b_eq": supply, "low": 0, "high": 1}


def degenerate(size, seed):
    """Whole numbers, with many rows through one point, and rows that repeat or undo others."""
    random = np.random.default_rng(seed)
    inside, (A, E) = random.integers(-1, 2, size), random.integers(-1, 2, (2, size + 2, size))
    b = A @ inside + random.integers(0, 2, len(A))
    return {
        "A_ub": np.vstack([A, 3 * A[0], -A[1]]),
        "b_ub": np.r_[b, 3 * b[0], -A[1] @ inside],
        "A_eq": np.vstack([E[:2], E[0] + E[1]]),
        "b_eq": np.r_[E[:2] @ inside, (E[0] + E[1]) @ inside],
        "low": np.where(random.random(size) < 0.6, inside - random.integers(0, 3, size), -INF),
        "high": np.where(random.random(size) < 0.6, inside + random.integers(0, 3, size), INF),
    }


def dense(size, count, seed):
    random = np.random.default_rng(seed)
    A, E = random.normal(size=(count, size)), random.normal(size=(1, size))
    return {"A_ub": A, "b_ub": random.random(count), "A_eq": E, "b_eq": [0.0]}


def polytope(arguments):
    return Polytope(**arguments), polyhedra.rows(**arguments)


def budget(size, total, cap=INF):
    return polyhedra.rows(A_eq=np.ones((1, size)), b_eq=[total], low=0, high=cap)


ENDS = {"low": np.array([-INF, 0, -2, 1, -INF]), "high": np.array([INF, INF, 3, 1, -1])}
SMALL = {
    "simplex": lambda: (Simplex(6, 2.0, mirror="euclidean"), budget(6, 2.0)),
    "capped": lambda: (CappedSimplex(6, 0.3), budget(6, 1.0, 0.3)),
    "capped, in whole caps": lambda: (CappedSimplex(6, 0.25), budget(6, 1.0, 0.25)),
    "dense": lambda: polytope(dense(5, 9, 0) | {"low": -1, "high": 1}),
    "flow": lambda: polytope({k: v[:-1] if k.endswith("eq") else v for k, v in flow(4, 7).items()}),
}
ALL = SMALL | {
    "box": lambda: (Box(**ENDS), polyhedra.rows(**ENDS, size=5)),
    "bounded by rows alone": lambda: polytope(dense(6, 40, 1)),
    "cone": lambda: polytope(dense(6, 3, 2) | {"b_ub": np.zeros(3)}),
    "large flow": lambda: polytope(flow(30, 120)),
    **{f"degenerate {n}": lambda n=n: polytope(degenerate(n, n)) for n in (5, 8, 13, 30)},
}


@pytest.mark.parametrize("name", SMALL)
def test_steps_that_differ_by_1e16_keep_their_digits(name):
    geometry, rows = SMALL[name]()
    points = geometry.sample(12, torch.Generator().manual_seed(0))
    steps = 10 ** (16 * torch.rand_like(points) - 8)
    steps[:, 0], steps[:, 1] = 1e8, 1e-8
    # Half of the gradients are nearly normal to the set, so that long steps end inside it.
    gradients = torch.randn_like(points)
    gradients[::2] = gradients[::2] / steps[::2] / 10 + torch.from_numpy(rows[2][0]).round()
    found = geometry.scaled_step(points, gradients, steps)
    for point, gradient, lengths, answer in zip(
        points, gradients, steps, found.numpy(), strict=True
    ):
        exact = polyhedra.step(rows, point, gradient, lengths, answer)
        np.testing.assert_allclose(answer, exact, rtol=0, atol=4e-15)
        for bound in (0, 0.25, 0.3, -1) if name != "flow" else (0, 1):
            assert (answer[exact == bound] == bound).all()


def window(geometry, point):
    """Where an unbounded set's gain is taken."""
    if geometry.bounded:
        return -INF, INF
    reach, low, high = point.abs().clamp_min(1), geometry.low, geometry.high
    ends = low.where(low > -INF, point - reach), high.where(high < INF, point + reach)
    return torch.stack(ends, 1).numpy()


@pytest.mark.parametrize("penalised", [False, True], ids=["plain", "L1"])
@pytest.mark.parametrize("name", ALL)
def test_gains_and_steps_agree_with_linear_programs(name, penalised):
    plain, rows = ALL[name]()
    weight = penalised * torch.rand(plain.shape, dtype=torch.float64).round(decimals=1)
    geometry = plain.penalised(L1(weight)) if penalised else plain

    def gain(point, slope):
        least = polyhedra.least(rows, slope.numpy(), weight.numpy(), window(plain, point))
        return float(slope @ point + weight @ point.abs()) - least

    point = geometry.sample(1, torch.Generator().manual_seed(0))[0]
    # Whole gradients make ties.
    for gradient in (torch.randn_like(point), torch.randn_like(point).round()):
        assert geometry.linear_gain(point, gradient) == pytest.approx(
            gain(point, gradient), abs=1e-9
        )
        steps = 10 ** (2 * torch.rand_like(point) - 1)
        moved = geometry.scaled_step(point, gradient, steps)
        assert (rows[0] @ moved.numpy() - rows[1]).max(initial=0) < 1e-12
        assert np.abs(rows[2] @ moved.numpy() - rows[3]).max(initial=0) < 1e-12
        slope = gradient + (moved - point) / steps
        assert gain(moved, slope) < 1e-9
        assert geometry.linear_gain(moved, slope) < 1e-11
        if penalised:
            assert not ((moved != 0) & (moved.abs() < 1e-12) & (weight > 0)).any()
        point = moved


@pytest.mark.parametrize("name", ["flow", "dense"])
def test_points_just_outside_a_face_are_projected_exactly(name):
    geometry, rows = SMALL[name]()
    on_faces = geometry.project(torch.randn(6, geometry.size, dtype=torch.float64))
    points = on_faces + torch.logspace(-11, -3, 6)[:, None] * torch.randn_like(on_faces)
    for point, answer in zip(points.numpy(), geometry.project(points).numpy(), strict=True):
        exact = polyhedra.step(rows, point, 0 * point, np.ones_like(point), answer)
        np.testing.assert_allclose(answer, exact, rtol=0, atol=4e-15)


def test_a_polytope_does_not_depend_on_its_units():
    arguments = dense(8, 30, 3) | {"low": -1, "high": 1}
    units, factors = 10 ** np.linspace(-6, 6, 8), 10 ** np.linspace(8, -8, 30)
    scaled = Polytope(
        factors[:, None] * arguments["A_ub"] / units,
        factors * arguments["b_ub"],
        arguments["A_eq"] / units,
        arguments["b_eq"],
        -units,
        units,
    )
    plain, units = Polytope(**arguments), torch.from_numpy(units)
    start, gradients = plain.start(), torch.randn(5, 8, dtype=torch.float64)
    assert_close(scaled.start() / units, start, atol=1e-12, rtol=0)
    moved = scaled.scaled_step(start * units, gradients / units, units**2) / units
    assert_close(moved, plain.step(start, gradients, 1.0), atol=1e-12, rtol=0)
    gains = scaled.linear_gain(start * units, gradients / units)
    assert_close(gains, plain.linear_gain(start, gradients), atol=1e-11, rtol=0)


def test_a_step_does_not_depend_on_the_calls_before_it():
    used = Polytope(**flow(12, 30))
    points, gradients = [used.start()], torch.randn(30, 30, dtype=torch.float64).cumsum(0)
    for gradient in gradients:
        points.append(used.step(points[-1], gradient, 0.05))
    before = torch.stack(points[:-1]).flip(0)
    for other in (Polytope(**flow(12, 30)), copy.deepcopy(used), pickle.loads(pickle.dumps(used))):
        assert torch.equal(
            other.step(before, gradients.flip(0), 0.05).flip(0), torch.stack(points[1:])
        )


def test_a_step_does_not_depend_on_the_number_of_threads():
    arguments, point = dense(120, 60, 0), torch.randn(120, dtype=torch.float64)
    answers = []
    for count in (1, 2):
        with threadpool_limits(count, "blas"):
            answers.append(Polytope(**arguments).project(point))
    assert torch.equal(*answers)


def test_an_equation_that_repeats_others_in_single_precision_cuts_nothing_off():
    rows = torch.rand(2, 6)
    rows = torch.cat([rows, rows.sum(0, keepdim=True)])
    limits, points = rows @ torch.rand(6), torch.randn(5, 6, dtype=torch.float64)
    two, three = (Polytope(A_eq=rows[:count], b_eq=limits[:count], low=0) for count in (2, 3))
    assert_close(three.project(points), two.project(points), atol=1e-5, rtol=0)


def test_inequalities_that_hold_with_equality_are_no_part_of_the_tangent():
    # x₀ + x₁ = 1 is written as two inequalities, and x₂ + x₃ ≤ 0 leaves both at 0.
    A = [[1, 1, 0, 0], [-1, -1, 0, 0], [0, 0, 1, 1]]
    segment = Polytope(A, [1, -1, 0], low=0)
    assert segment.bounded
    assert_close(segment.start(), torch.tensor([0.5, 0.5, 0, 0]).double())
    assert_close(segment.tangent(torch.tensor([3.0, 1, 5, 7])), torch.tensor([1.0, -1, 0, 0]))


AWKWARD = {
    "redundant equations": flow(8, 20),
    "an equation as two inequalities": {
        "A_ub": np.vstack([[1, 2, 3], [-2, -4, -6], np.eye(3)]),
        "b_ub": [1, -2, 1, 1, 1],
    },
    "fixed coordinates": dense(4, 6, 0) | {"low": [0, -1, -1, 0], "high": [0, 1, 1, 0]},
    "a single point": {"A_ub": [[-1, 0], [0, -1], [1, 1]], "b_ub": [-1, -2, 3]},
    "unbounded": {"A_ub": [[-1, -1], [-1, 1]], "b_ub": [-1e7, 5], "low": 0},
    "degenerate": degenerate(13, 13),
}


def in_units(arguments, units, factors):
    """The same set, with x multiplied by `units` and each row by a number from `factors`."""
    scaled = {end: arguments[end] * units for end in ("low", "high") if end in arguments}
    for kind in ("ub", "eq"):
        if f"A_{kind}" in arguments:
            own = factors(len(arguments[f"A_{kind}"]))
            scaled[f"A_{kind}"] = own[:, None] * arguments[f"A_{kind}"] / units
            scaled[f"b_{kind}"] = own * arguments[f"b_{kind}"]
    return scaled


@pytest.mark.parametrize(("digits", "weight"), [(0, 0), (6, 0), (6, 0.3)])
@pytest.mark.parametrize("name", AWKWARD)
def test_newton_solves_linear_programs_on_awkward_polytopes(name, digits, weight):
    rows, random = polyhedra.rows(**AWKWARD[name]), np.random.default_rng(0)
    # A mixture of the constraints' normals is a cost with a least value.
    cost = random.normal(size=len(rows[2])) @ rows[2] - random.random(len(rows[0])) @ rows[0]
    right = polyhedra.least(rows, cost, np.full(len(cost), weight), (-INF, INF))

    def factors(count):
        return 10 ** random.uniform(-digits, digits, count)

    units = factors(len(cost))
    geometry = Polytope(**in_units(AWKWARD[name], units, factors))
    slope, penalty = torch.from_numpy(cost / units), L1(weight / units) if weight else None
    game = Game(lambda x, _: slope @ x, geometry, Simplex(1), x_penalty=penalty, convex=True)
    tol = 1e-9 * max(1, abs(right))
    result = solve(game, algorithm="newton", tol=tol)
    assert result.converged
    assert result.value == pytest.approx(right, abs=tol)
    assert geometry.contains(result.x)


@pytest.mark.parametrize(
    ("arguments", "bounded"),
    [
        ({"A_ub": [[1, 1]], "b_ub": 1, "low": 0}, True),
        ({"A_ub": [[1, -1]], "b_ub": 1, "low": 0}, False),
        ({"A_ub": [[1, 1], [-1, -1]], "b_ub": [1, 1]}, False),
        ({"A_eq": [[1, 1], [1, -1]], "b_eq": [1, 0]}, True),
        ({"A_eq": scipy.sparse.csr_array([[1, 1]]), "b_eq": [1]}, False),
        ({"A_ub": [[0, 0]], "b_ub": [0], "low": [0, 0], "high": 1}, True),
        ({"low": [0, 0]}, False),
        ({"A_ub": [[1, 1], [-1, -1]], "b_ub": [1 + 1e-9, -1], "low": 0}, True),
        ({"A_ub": [[1, 1], [1, 2]], "b_ub": [1, 1e12], "low": 0, "high": 1e12}, True),
    ],
)
def test_a_polytope_knows_whether_it_is_bounded(arguments, bounded):
    geometry = Polytope(**arguments)
    assert geometry.bounded is bounded
    assert geometry.contains(geometry.sample(5, torch.Generator().manual_seed(0))).all()
    assert geometry.contains(geometry.project(torch.tensor([7.0, -3.0]).double()))
    assert not geometry.contains(torch.tensor([7.0, -3.0]).double())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A_ub": [[1, 1]], "b_ub": [-1], "low": 0}, "empty.* row 0 of A_ub by 1"),
        ({"A_eq": [[1, 1], [2, 2]], "b_eq": [1, 2 + 1e-8]}, "empty.* of A_eq"),
        ({"A_ub": [[0, 0]], "b_ub": [-1]}, "empty"),
        (flow(6, 12) | {"high": 0.1}, "empty"),
        ({"A_ub": [[1, 1]], "b_ub": [1], "low": [0, 2], "high": 1}, "low is above high"),
        ({"A_ub": [[1, 1]]}, "together"),
        ({"A_ub": [[1, 1]], "b_ub": [1, 2]}, "shape"),
        ({"A_ub": [[1, np.nan]], "b_ub": [1]}, "NaN"),
        ({"A_eq": [[1, 1]], "b_eq": [1], "low": [0, 0, 0]}, "2 in A_eq, 3 in low"),
        ({}, "Reals"),
    ],
)
def test_bad_polytopes_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Polytope(**arguments)
