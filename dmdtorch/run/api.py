"""`train` and `solve`."""

import contextlib
import os
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from dmdtorch.algorithms import Algorithm, Newton
from dmdtorch.distributed.group import process_group
from dmdtorch.distributed.ranks import ALONE
from dmdtorch.errors import InputError
from dmdtorch.faults import Fault
from dmdtorch.graphs import Network
from dmdtorch.problem.game import Game
from dmdtorch.problem.modules.game import ModuleGame
from dmdtorch.run.hooks import Callback, Hooks, Metrics
from dmdtorch.run.launch import launch
from dmdtorch.run.record.folder import RunFolder
from dmdtorch.run.record.result import Result
from dmdtorch.run.settings import Settings

_FOR_TRACKING = ("lr", "schedule", "geometry", "engine")


def train(
    game: Game | ModuleGame,
    network: Network | None = None,
    *,
    steps: int | None = None,
    tol: float | None = None,
    algorithm: str | Algorithm | None = None,
    geometry: str | None = None,
    schedule: str | Callable[[Optimizer], LRScheduler] | None = None,
    lr: float | tuple[float, float] | None = None,
    power: float | None = None,
    faults: Fault | Sequence[Fault] | None = None,
    engine: str | None = None,
    seed: int | None = None,
    dtype: torch.dtype | str | None = None,
    device: torch.device | str | None = None,
    track: int | None = None,
    regret_history: int | None = None,
    regret_growth: float | None = None,
    log_every: int | None = None,
    reference: bool | None = None,
    checkpoint_every: int | None = None,
    folder: str | os.PathLike[str] | None = None,
    resume: str | os.PathLike[str] | None = None,
    start: Result | tuple[Any, Any] | None = None,
    metrics: Metrics | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Play `game` on `network`, by default with the paper's algorithm.

    A setting left at None takes its default or, with `resume`, the value it had in that run.

    Args:
        game: a `Game`, or a `ModuleGame`, which has no gap and so takes no `tol`.
        network: who hears whom; by default, exponential graphs of the game's team sizes.
        steps: the most rounds; 10,000, or with `tol` 1,000,000.
        tol: stop once the gap is at most this.
        algorithm: the paper's "mirror_descent"; "newton" or "tracking", which need no step
            size; one of the baselines "extragradient", "optimistic", "gt_gda" and
            "gt_extragradient"; or an `Algorithm`.
        geometry: "entropy" or "euclidean" for every simplex; by default the algorithm's choice.
        schedule: "power" for lr/(t+1)^power, "constant", "horizon" for lr/√steps, or a function
            from an optimizer to any torch scheduler. By default "power" for mirror descent, and
            "constant" for the other built-in algorithms and for a `ModuleGame` with an optimizer.
        lr: the first step size, or a pair with one for each team. By default 1 for mirror descent;
            the other built-in algorithms choose it from the game and the network. For a
            `ModuleGame` it is that of its optimizer, or else 0.01.
        power: of the "power" schedule; 0.5.
        faults: what goes wrong, from `dmdtorch.faults`.
        engine: "auto", "eager", "compiled", or under torchrun "distributed".
        seed: decides graph pools, faults and mini-batches; 0.
        dtype: float64, or float32; for a `ModuleGame` by default that of its modules.
        device: "cpu", or any torch device; likewise.
        track: how many agents of each team have their regret measured; all of a small team.
        regret_history: the most rounds for which a nonlinear cost's regret is exact.
        regret_growth: that exact regret is logged each time the round has grown by this factor; 2.
        log_every: rounds between measurements; by default, each is a tenth further than the last.
        reference: log the distance to a small game's equilibrium; on if there is a folder.
        checkpoint_every: rounds between checkpoints; by default one a minute, and at both ends.
        folder: write logs, checkpoints and results here. It must hold no earlier run.
        resume: go on with the run in this folder; with `folder` too, go on in a copy there.
        start: a warm start. All agents begin at an earlier result's answer, or at a pair (x, y).
        metrics: your own metrics by name, each a function of a measured round's answer, `f(x, y)`,
            that returns a number. They are logged like the built-in ones.
        callback: is called with each measured round's dict of metrics. True stops the run.
        progress: show a progress bar.

    >>> import dmdtorch as dmd
    >>> result = train(dmd.games.power_alloc(), Network.ring(6), steps=1000)
    >>> round(result.value, 2), result.gap < 0.01
    (0.58, True)
    """
    passed = locals()
    given = {name: passed[name] for name in Settings.__annotations__ if passed[name] is not None}
    Settings(**given)  # Refuse a bad setting before a folder is made.
    hooks = Hooks({} if metrics is None else metrics, callback)
    if start is not None and resume is not None:
        raise InputError("start= begins a new run and resume= goes on with an old one. Give one.")
    with contextlib.ExitStack() as stack:
        ranks = stack.enter_context(process_group()) if engine == "distributed" else ALONE
        # Rank 0 decides, since the other hosts need not see its disk.
        folder, resume = ranks.lead(lambda: (resume if folder is None else folder, resume))
        run_folder = None
        if folder is not None:
            run_folder = stack.enter_context(RunFolder(folder, resume))
            ranks.lead(run_folder.open)
        return launch(
            game, network, given, ranks, run_folder, start=start, hooks=hooks, progress=progress
        )


def solve(
    game: Game, network: Network | None = None, *, tol: float | None = None, **settings: Any
) -> Result:
    """Find an equilibrium to a certified gap of `tol`, by default 1e-9, with no step to choose.

    This is `train` with no regret tracked, and takes the same settings. It plays Newton's method
    where that fits, and tracking where it does not, where it stalls, and for a caller's `lr`,
    `schedule`, `geometry` or `engine`. `result.algorithm` says which gave the answer.
    If `steps` runs out first it warns, and returns the best answer with `converged=False`.

    >>> import dmdtorch as dmd
    >>> round(solve(dmd.games.power_alloc()).value, 9)
    0.575153542
    """
    if settings.get("resume") is None:
        tol = 1e-9 if tol is None else tol
        tuned = any(settings.get(name) not in (None, "auto") for name in _FOR_TRACKING)
        settings = {"track": 0} | settings
        if settings.get("algorithm") is None:
            settings["algorithm"] = "tracking" if tuned else Newton(fallback=True)
    return train(game, network, tol=tol, **settings)
