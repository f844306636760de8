"""The paper's algorithm as a plain NumPy loop over agents. It shares no code with the package."""

import numpy as np


def project(z, total=1.0):
    """Onto the simplex, by bisection on the threshold."""
    low, high = z.min() - total, z.max()
    for _ in range(200):
        middle = (low + high) / 2
        low, high = (middle, high) if np.maximum(z - middle, 0).sum() > total else (low, middle)
    return np.maximum(z - low, 0)


def step(v, g, lr, geometry):
    if geometry == "euclidean":
        return project(v - lr * g)
    weights = v * np.exp(-lr * g)
    return weights / weights.sum()


def matrix_case(seed=0, n1=3, n2=4, m1=4, m2=5, period=3):
    """Private matrices with one mean, on directed graphs that connect only over a period."""
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(n1, m1, m2)), rng.normal(size=(n2, m1, m2))

    def team(n):
        shifts = [np.roll(np.eye(n), 1, 0), np.eye(n)[[1, 0, *range(2, n)]], np.eye(n)]
        shares = rng.uniform(0.2, 0.8, period)
        return np.array([s * np.eye(n) + (1 - s) * shifts[k % 3] for k, s in enumerate(shares)])

    def cross(rows, columns):
        return rng.dirichlet(np.ones(columns), size=(period, rows))

    weights = {"team1": team(n1), "team2": team(n2)}
    weights |= {"cross1": cross(n1, n2), "cross2": cross(n2, n1)}
    return a, b - b.mean(0) + a.mean(0), weights


def play(a, b, weights, steps, geometry):
    """Rows maximise. Returns the last estimates, the averages and the average regrets."""
    mean = a.mean(0)
    x = [np.full(a.shape[1], 1 / a.shape[1]) for _ in a]
    y = [np.full(a.shape[2], 1 / a.shape[2]) for _ in b]
    xs, ys, heard1, heard2, lrs = [], [], [], [], []
    for t in range(steps):
        w = {name: stack[t % len(stack)] for name, stack in weights.items()}
        lr = 1 / np.sqrt(t + 1)
        v1, v2, u1, u2 = (
            [
                sum(weight * point for weight, point in zip(row, points, strict=True))
                for row in w[name]
            ]
            for name, points in (("team1", x), ("team2", y), ("cross1", y), ("cross2", x))
        )
        for trail, item in ((xs, x), (ys, y), (heard1, u1), (heard2, u2), (lrs, lr)):
            trail.append(item)
        x = [step(v1[i], -a[i] @ u1[i], lr, geometry) for i in range(len(a))]
        y = [step(v2[j], u2[j] @ b[j], lr, geometry) for j in range(len(b))]
    gains, losses = np.array(heard1) @ mean.T, np.array(heard2) @ mean
    return {
        "x": np.array(x),
        "y": np.array(y),
        "x_avg": np.average(xs, axis=0, weights=lrs),
        "y_avg": np.average(ys, axis=0, weights=lrs),
        "regret1": gains.mean(0).max(1) - (gains * xs).sum(2).mean(0),
        "regret2": (losses * ys).sum(2).mean(0) - losses.mean(0).min(1),
    }


def matrix_gap(payoffs, x, y):
    """Rows maximise."""
    return (payoffs @ np.asarray(y)).max() - (np.asarray(x) @ payoffs).min()


def value_by_lp(payoffs):
    """Rows maximise."""
    from scipy.optimize import linprog

    shift = 1 - payoffs.min()
    rows, columns = payoffs.shape
    return 1 / linprog(np.ones(rows), -(payoffs + shift).T, -np.ones(columns)).fun - shift
