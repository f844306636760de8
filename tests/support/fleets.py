"""Games with private variables, each with its value found another way."""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.optimize import linprog

import dmdtorch as dmd


def charging(n, slots=4, seed=0):
    """Capped simplices of many sizes under shared limits."""
    rng = np.random.default_rng(seed)
    tariff, rate, need = rng.uniform(1, 2, slots), rng.uniform(1, 2, n), rng.uniform(1, 3, n)
    feeder = sp.kron(np.ones((1, n)), sp.eye(slots)), np.full(slots, 0.7 * n)
    needs = sp.kron(sp.eye(n), np.ones((1, slots))), need
    bounds = np.c_[np.zeros(n * slots), rate.repeat(slots)]
    right = linprog(np.tile(tariff, n), *feeder, *needs, bounds).fun / n
    tariff = torch.tensor(tariff)
    plans = dmd.Private([dmd.CappedSimplex(slots, *own) for own in zip(rate, need, strict=True)])
    game = dmd.Game(lambda x, p: tariff.to(x) @ x + p @ (x - 0.7), plans, dmd.Orthant(slots))
    return game, right


def plants(n, slots=3, seed=0):
    """Boxes of which some are fixed in a slot, and some have no upper bound."""
    rng = np.random.default_rng(seed)
    high, costs = rng.lognormal(3, 1, (n, slots)), rng.uniform(5, 60, (n, slots))
    load = high.mean(0) / 2
    high[::3, 1], high[::4, 2] = 0, np.inf
    balance = sp.kron(np.ones((1, n)), sp.eye(slots))
    bounds = np.c_[np.zeros(high.size), high.ravel()]
    right = linprog(costs.ravel(), A_eq=balance, b_eq=n * load, bounds=bounds).fun / n
    load, outputs = torch.tensor(load), dmd.Private([dmd.Box(0, own) for own in high])
    game = dmd.Game(lambda x, p, c: c @ x + p @ (load - x), outputs, dmd.Reals(slots), costs)
    return game, right


def recourse(n, size=2, seed=0):
    """A shared order, and each scenario's own second order and multipliers."""
    rng = np.random.default_rng(seed)
    demand, late = rng.lognormal(3, 1, (n, size)), rng.uniform(3, 6, (n, size))
    rows = -sp.hstack([sp.kron(np.ones((n, 1)), sp.eye(size)), sp.eye(n * size)])
    right = linprog(np.r_[np.full(size, 2.0), late.ravel() / n], rows, -demand.ravel()).fun

    def cost(x, prices, own):
        first, second = x.split(size)
        return 2 * first.sum() + own["late"] @ second + prices @ (own["demand"] - first - second)

    own = dmd.Private(dmd.Orthant(size))
    data = {"late": late, "demand": demand}
    return dmd.Game(cost, dmd.Product(dmd.Orthant(size), own), own, data), right


def own_equations(n, seed=0):
    """A shared point, and a free multiplier for each agent, whose own Jacobian is 0."""
    rng = np.random.default_rng(seed)
    rows, rights, targets = rng.normal(size=(n, n + 2)), rng.normal(size=n), rng.normal(size=n + 2)
    move = np.linalg.lstsq(rows, rights - rows @ targets, rcond=None)[0]
    targets = torch.tensor(targets)

    def cost(x, multiplier, own):
        return (x - targets).square().sum() + multiplier[0] * (own["row"] @ x - own["right"])

    data = {"row": rows, "right": rights}
    return dmd.Game(cost, dmd.Reals(n + 2), dmd.Private(dmd.Reals(1)), data), move @ move


def polytopes(n, size=3, seed=0):
    """Each agent's polytope has another number of rows."""
    rng = np.random.default_rng(seed)
    rows = [rng.normal(size=(2 + agent % 3, size)) for agent in range(n)]
    rights, costs = [rng.random(len(own)) + 0.2 for own in rows], rng.normal(size=(n, size))
    balance = sp.kron(np.ones((1, n)), sp.eye(size)), np.zeros(size)
    found = linprog(costs.ravel(), sp.block_diag(rows), np.concatenate(rights), *balance, (-1, 2))
    sets = [dmd.Polytope(*own, low=-1, high=2) for own in zip(rows, rights, strict=True)]
    game = dmd.Game(lambda x, p, c: (c + p) @ x, dmd.Private(sets), dmd.Reals(size), costs)
    return game, found.fun / n


def sparse_corrections(n, seed=0):
    """A shared mean and corrections with an ℓ₁ penalty, which makes it Huber's estimate."""
    from scipy.optimize import minimize_scalar
    from scipy.special import huber

    targets = 3 * np.random.default_rng(seed).normal(size=n)
    right = minimize_scalar(lambda m: huber(1.0, targets - m).mean(), tol=1e-12).fun
    x = dmd.Product(dmd.Reals(1), dmd.Private(dmd.Reals(1)))
    game = dmd.Game(
        lambda x, _, t: (x.sum() - t) ** 2 / 2, x, dmd.Simplex(1), targets, x_penalty=dmd.L1([0, 1])
    )
    return game, right


def round_sets(n, seed=0):
    """Balls against spectrahedra, both with a shared one beside them, and nothing that couples."""
    rng = np.random.default_rng(seed)
    radii, traces, pulls = rng.uniform(1, 2, n), rng.uniform(1, 2, n), rng.normal(size=(n, 2))
    tilts = pulls[:, :, None] * pulls[:, None] - np.eye(2)
    right = (
        traces * np.linalg.eigvalsh(tilts)[:, -1] - radii * np.linalg.norm(pulls, axis=1)
    ).mean()
    right += np.linalg.eigvalsh(tilts.mean(0))[-1] - np.linalg.norm(pulls.mean(0))

    def cost(x, y, own):
        return own["pull"] @ (x[:2] + x[2:]) + own["tilt"].flatten() @ (y[:4] + y[4:])

    x = dmd.Product(dmd.Private([dmd.Ball([0, 0], own) for own in radii]), dmd.Ball([0, 0], 1))
    y = dmd.Product(dmd.Spectrahedron(2), dmd.Private([dmd.Spectrahedron(2, t) for t in traces]))
    return dmd.Game(cost, x, y, {"pull": pulls, "tilt": tilts}), right


def quadratic(n, seed=0, **options):
    """Both teams have a shared and a private coordinate, in another order."""
    rng = np.random.default_rng(seed)
    data = {"A": rng.normal(size=(n, 2, 2)), "a": rng.normal(size=(n, 2))}

    def cost(x, y, own):
        return (x - own["a"]).square().sum() + x[0] * x[1] + x @ own["A"] @ y - y @ y

    x = dmd.Product(dmd.Box(-1, 1), dmd.Private([dmd.Box(-0.2 * i - 0.1, 1) for i in range(n)]))
    y = dmd.Product(dmd.Private(dmd.Box(-1, 1)), dmd.Box(-1, 0.5))
    return dmd.Game(cost, x, y, data, **options)
