"""The paper's algorithm as one would write it by hand, batched over agents.

Each loop mixes, takes gradients, steps and keeps the weighted sums, and returns the estimates x
and y and the averages. Gradients are derived by hand in NumPy and JAX, which share the formulas,
except in the learning games.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.workloads import FEATURES, GROUPS, HIDDEN, RADIUS, RIDGE, Workload

Loop = Callable[[], tuple[Any, ...]]


def _gradients(a: dict[str, Any]) -> Callable[..., tuple[Any, Any]]:
    """Both teams' gradients at the mixed points v, w against the rivals y, x."""

    def power(v: Any, y: Any, x: Any, w: Any) -> tuple[Any, Any]:
        total = (a["signal"] * v + a["jammed"] * y).sum(1) + a["noise"]
        signal, noise = (a["signal"] * x).sum(1), (a["jammed"] * w).sum(1) + a["noise"]
        return -a["signal"] / total[:, None], a["jammed"] * (1 / (noise + signal) - 1 / noise)[
            :, None
        ]

    def interdiction(v: Any, y: Any, x: Any, w: Any) -> tuple[Any, Any]:
        return (a["p"] * y) @ a["incidence"].T, -a["q"] * (x @ a["incidence"])

    def crowd(v: Any, y: Any, x: Any, w: Any) -> tuple[Any, Any]:
        return y @ a["shared"].T + a["b"], -(x @ a["shared"] + a["c"])

    return power if "signal" in a else interdiction if "incidence" in a else crowd


def _start(work: Workload) -> list[np.ndarray]:
    sets = zip(work.network.agents, (work.game.x, work.game.y), strict=True)
    return [np.full((agents, simplex.size), 1 / simplex.size) for agents, simplex in sets]


def _steps(rounds: int) -> np.ndarray:
    return np.arange(1.0, rounds + 1) ** -0.5


def numpy_loop(work: Workload, rounds: int) -> Loop:
    a, gradients = work.arrays, _gradients(work.arrays)
    w1, w2 = ([a["w"]], [a["w"]]) if "w" in a else (list(a["w1"]), list(a["w2"]))
    plan = list(zip(_steps(rounds).tolist(), work.slots(rounds).tolist(), strict=True))

    def step(v: np.ndarray, g: np.ndarray, lr: float) -> np.ndarray:
        g -= g.min(1, keepdims=True)
        g *= -lr
        v *= np.exp(g, out=g)
        v /= v.sum(1, keepdims=True)
        return v

    def run() -> tuple[Any, ...]:
        x, y = _start(work)
        x_sum, y_sum = np.zeros_like(x), np.zeros_like(y)
        for lr, (i, j) in plan:
            v, w = w1[i] @ x, w2[j] @ y
            g, h = gradients(v, y, x, w)
            x_sum += lr * x
            y_sum += lr * y
            x, y = step(v, g, lr), step(w, h, lr)
        return x, y, x_sum / _steps(rounds).sum(), y_sum / _steps(rounds).sum()

    return run


def _padded(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Neighbours and weights as [degree, agents], a gather that XLA can fuse."""
    position = np.arange(np.diff(matrix.indptr).max())[:, None] + matrix.indptr[:-1]
    real = position < matrix.indptr[1:]
    return matrix.indices[position * real], matrix.data[position * real] * real


def jax_loop(work: Workload, rounds: int) -> Loop:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    arrays = {name: _padded(value) if name == "w" else value for name, value in work.arrays.items()}

    def mix(a: dict[str, Any], name: str, slot: Any, rows: Any) -> Any:
        if "w" in a:
            return sum(weight[:, None] * rows[index] for index, weight in zip(*a["w"], strict=True))
        return a[name][slot if len(a[name]) > 1 else 0] @ rows

    def step(v: Any, g: Any, lr: Any) -> Any:
        weights = v * jnp.exp(lr * (g.min(1, keepdims=True) - g))
        return weights / weights.sum(1, keepdims=True)

    @jax.jit
    def scan(a: dict[str, Any], start: list[Any], steps: Any, slots: Any) -> tuple[Any, ...]:
        def one_round(state: Any, inputs: Any) -> Any:
            (x, y, x_sum, y_sum), (lr, slot) = state, inputs
            v, w = mix(a, "w1", slot[0], x), mix(a, "w2", slot[1], y)
            g, h = _gradients(a)(v, y, x, w)
            return (step(v, g, lr), step(w, h, lr), x_sum + lr * x, y_sum + lr * y), None

        first = (*start, *map(jnp.zeros_like, start))
        x, y, x_sum, y_sum = jax.lax.scan(one_round, first, (steps, slots))[0]
        return x, y, x_sum / steps.sum(), y_sum / steps.sum()

    inputs = jax.device_put((arrays, _start(work), _steps(rounds), work.slots(rounds)))
    return lambda: jax.block_until_ready(scan(*inputs))


def jax_learning_loop(work: Workload, rounds: int) -> Loop:
    """The worst-group games, with `jax.grad` for the gradients."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    dtype = work.arrays["features"].dtype
    data = {name: work.arrays[name] for name in ("features", "sign", "group")}
    mixing, center = (work.arrays[name].astype(dtype) for name in ("w1", "start"))
    batches = work.batches(rounds) if work.game.batch_size else None

    def scores(weights: Any, features: Any) -> Any:
        if len(weights) == FEATURES:
            return features @ weights
        first, bias, last, offset = jnp.split(weights, HIDDEN * (FEATURES + np.arange(3)))
        return jnp.tanh(features @ first.reshape(HIDDEN, FEATURES).T + bias) @ last + offset

    def cost(weights: Any, mixture: Any, own: dict[str, Any], rows: Any) -> Any:
        own = own if rows is None else {name: table[rows] for name, table in own.items()}
        losses = jax.nn.softplus(-own["sign"] * scores(weights, own["features"]))
        return (mixture[own["group"]] * losses).mean() + RIDGE / 2 * (weights**2).sum()

    @jax.jit
    def scan(own: dict[str, Any], steps: Any, picks: Any) -> tuple[Any, ...]:
        def one_round(state: Any, inputs: Any) -> Any:
            (x, y, x_sum, y_sum), (lr, rows) = state, inputs
            rows = (None, None) if rows is None else rows
            v, w = mixing[0] @ x, mixing[0] @ y
            offset = v - lr * jax.vmap(jax.grad(cost, 0))(v, y, own, rows[0]) - center
            length = jnp.linalg.norm(offset, axis=1, keepdims=True)
            gain = jax.vmap(jax.grad(cost, 1))(x, w, own, rows[1])
            w = w * jnp.exp(lr * (gain - gain.max(1, keepdims=True)))
            moved = center + offset * jnp.minimum(1, RADIUS / length), w / w.sum(1, keepdims=True)
            return (*moved, x_sum + lr * x, y_sum + lr * y), None

        agents = len(own["sign"])
        start = jnp.tile(center, (agents, 1)), jnp.full((agents, GROUPS), 1 / GROUPS, dtype)
        first = (*start, *map(jnp.zeros_like, start))
        x, y, x_sum, y_sum = jax.lax.scan(one_round, first, (steps, picks))[0]
        return x, y, x_sum / steps.sum(), y_sum / steps.sum()

    inputs = jax.device_put((data, _steps(rounds).astype(dtype), batches))
    return lambda: jax.block_until_ready(scan(*inputs))


def _torch_costs(work: Workload, batched: bool) -> Callable[..., Tensor]:
    """The sum of the costs of a team's agents, team 1 minimising."""
    a = {k: torch.as_tensor(v) if isinstance(v, np.ndarray) else v for k, v in work.arrays.items()}
    if "signal" in a:
        return lambda x, y, _: (
            -((a["signal"] * x).sum(1) / (a["noise"] + (a["jammed"] * y).sum(1))).log1p().sum()
        )
    if "incidence" in a:
        return lambda x, y, team: (x @ a["incidence"] * (a["pq"[team]] * y)).sum()
    if "shared" in a:
        return lambda x, y, _: (x @ a["shared"] * y + a["b"] * x + a["c"] * y).sum()
    modules = work.arrays["modules"]
    if not batched:
        return lambda x, y, _: torch.stack(
            [f(*row) for f, *row in zip(modules, x, y, strict=True)]
        ).sum()
    weights = torch.func.stack_module_state(modules)
    call = torch.vmap(lambda own, x, y: torch.func.functional_call(modules[0], own, (x, y)))
    return lambda x, y, _: call(weights, x, y).sum()


def torch_loop(work: Workload, rounds: int, *, batched: bool = True) -> Loop:
    """Autograd gives the gradients. Without `batched`, each agent's module is called in turn."""
    a, costs = work.arrays, _torch_costs(work, batched)
    if "w" in a:
        starts, columns, values = map(torch.as_tensor, (a["w"].indptr, a["w"].indices, a["w"].data))
        w1 = w2 = [torch.sparse_csr_tensor(starts, columns, values, check_invariants=False)]
    else:
        w1, w2 = list(torch.as_tensor(a["w1"])), list(torch.as_tensor(a["w2"]))
    plan = list(zip(_steps(rounds).tolist(), work.slots(rounds).tolist(), strict=True))

    def step(v: Tensor, g: Tensor, lr: float) -> Tensor:
        weights = v.detach() * ((g.amin(1, keepdim=True) - g) * lr).exp()
        return weights / weights.sum(1, keepdim=True)

    def run() -> tuple[Any, ...]:
        x, y = map(torch.as_tensor, _start(work))
        x_sum, y_sum = torch.zeros_like(x), torch.zeros_like(y)
        for lr, (i, j) in plan:
            v, w = (w1[i] @ x).requires_grad_(), (w2[j] @ y).requires_grad_()
            g, h = torch.autograd.grad(costs(v, y, 0) - costs(x, w, 1), (v, w))
            x_sum.add_(x, alpha=lr)
            y_sum.add_(y, alpha=lr)
            x, y = step(v, g, lr), step(w, h, lr)
        return x, y, x_sum / _steps(rounds).sum(), y_sum / _steps(rounds).sum()

    return run
