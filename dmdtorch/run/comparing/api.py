"""`compare`."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from dmdtorch import arguments
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.graphs import Network
from dmdtorch.problem.game import Game
from dmdtorch.problem.modules.game import ModuleGame
from dmdtorch.run.comparing import trials
from dmdtorch.run.comparing.comparison import FILES, Comparison
from dmdtorch.run.comparing.methods import Methods, Variant, seed_list, variants
from dmdtorch.run.comparing.scores import Score
from dmdtorch.run.progress import is_watched, progress_bar
from dmdtorch.run.record import display
from dmdtorch.run.settings import Settings

AnyGame = Game | ModuleGame

RUNS = "runs"
_DEFAULT_TARGET = 1e-6


def compare(
    game: AnyGame | Callable[[int], AnyGame],
    network: Network | Callable[[int], Network] | None = None,
    methods: Methods | None = None,
    *,
    seeds: int | Iterable[int] = 5,
    target: float | None = None,
    by: str | None = None,
    folder: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Comparison:
    """Play several methods over the same seeds, and set their gaps against their costs.

    A method that diverges gets a row that says so.

    Args:
        game: the game, or a function from the seed to a game.
        network: the network, or a function from the seed to one; by default as in `train`.
        methods: each method's own settings of `train` by its name, or a list of algorithms'
            names; by default all built-in algorithms but "newton". A method may also have its
            own "network", and in a `ModuleGame` its own "optimizer". A list as its "lr" holds step
            sizes to try, and the best stands for it.
        seeds: how many seeds, from 0, or a list of them.
        target: the gap that the table counts costs to; by default `tol`, or else 1e-6.
        by: a metric that stands in for the gap, such as a `ModuleGame`'s error on held-out data.
            Less is better.
        folder: write every run, the tables and the figure here. A comparison that finds its own
            runs there keeps those that finished and goes on with the others.
        progress: show one bar for the whole; by default on a terminal or in a notebook.
        **settings: settings of `train` that all methods share, such as `steps`. With `tol`, each
            run stops there. Regret is measured only with `track`.

    >>> import dmdtorch as dmd
    >>> methods = {"paper": {"lr": [0.01, 1.0]}, "tracking": {"algorithm": "tracking"}}
    >>> found = compare(dmd.games.power_alloc(), None, methods, seeds=1, steps=50)
    >>> found.table().loc["paper", "lr"]
    1.0
    """
    chosen = variants(methods, {"network": network, **settings})
    if target is None:
        target = settings.get("tol") or _DEFAULT_TARGET
    target = arguments.positive("target", target, or_zero=True)
    path = None if folder is None else Path(folder).expanduser().absolute()
    if path is not None and not (path / RUNS).is_dir():
        for file in (path / name for name in FILES):
            if file.exists():
                raise InputError(f"{file} would be overwritten. Choose another folder.")
    shown = is_watched() if progress is None else arguments.flag("progress", progress)
    scores = play_all(game, chosen, seed_list(seeds), path and path / RUNS, by=by, progress=shown)
    found = Comparison(scores, target, path)
    if path is not None:
        found.save(path)
    return found


def play_all(
    game: AnyGame | Callable[[int], AnyGame],
    chosen: Sequence[Variant],
    seeds: Sequence[int],
    folder: Path | None,
    *,
    by: str | None = None,
    progress: bool = False,
) -> list[Score]:
    """Play every variant on every seed, each in a run folder of its own under `folder`."""
    played: list[list[trials.Trial]] = [[] for _ in chosen]
    rounds = len(seeds) * sum(Settings(**variant.given).steps for variant in chosen)
    with progress_bar(rounds, progress) as bar, _each_notice_once():
        for seed in seeds:
            own_game = _for_seed(game, seed)
            # All methods must meet the same draw of a random network.
            sources = {id(variant.network): variant.network for variant in chosen}
            networks = {key: _for_seed(source, seed) for key, source in sources.items()}
            for variant, done in zip(chosen, played, strict=True):
                bar.set_description_str(f"{display.name(variant.label)}, seed {seed}")
                network = networks[id(variant.network)]
                try:
                    done.append(trials.play(variant, seed, own_game, network, folder, bar))
                    _check_measured(by, done[-1])
                except InputError as error:
                    raise InputError(f"method {variant.label!r}, seed {seed}: {error}") from error
    return [Score(variant, done, by) for variant, done in zip(chosen, played, strict=True)]


def _check_measured(by: str | None, trial: trials.Trial) -> None:
    if by is not None and trial.result is not None:
        trial.result.curve(by)  # This refuses an unknown name.


def _for_seed(source: Any, seed: int) -> Any:
    """A function that draws from torch's generator must draw the same when a comparison goes on."""
    if not callable(source):
        return source
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return source(seed)


@contextlib.contextmanager
def _each_notice_once() -> Iterator[None]:
    """Every run would repeat what there is to say about the game."""
    with warnings.catch_warnings():
        show, seen = warnings.showwarning, set()

        def show_new(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
            if not (issubclass(category, DmdWarning) and str(message) in seen):
                show(message, category, *rest, **named)
            seen.add(str(message))

        warnings.showwarning = show_new
        yield
