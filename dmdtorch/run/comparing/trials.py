"""One run of a comparison: played, taken up again, or read back from its folder."""

import contextlib
import dataclasses
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tqdm import tqdm

from dmdtorch.distributed.ranks import ALONE
from dmdtorch.errors import InputError, NumericalError
from dmdtorch.graphs import Network
from dmdtorch.problem.game import Game
from dmdtorch.problem.modules.game import ModuleGame
from dmdtorch.run.comparing.methods import Variant
from dmdtorch.run.driver import Driver
from dmdtorch.run.hooks import Hooks
from dmdtorch.run.launch import open_session
from dmdtorch.run.record.folder import RunFolder, has_checkpoint, is_complete
from dmdtorch.run.record.result import Result, as_row
from dmdtorch.run.record.writing import write_text
from dmdtorch.run.settings import Settings, contradiction

_REQUEST = "request.json"
_MAY_CHANGE = ("steps", "tol", "engine", "device", "checkpoint_every")
# How far the gap must outgrow its peak in a run's first tenth to count as running away.
_RUNAWAY = 1e3


@dataclass(frozen=True)
class Trial:
    """A method's run on one seed.

    Attributes:
        history: its measured rounds, as in `Result.history`.
        result: None if the run ended in a NaN or an infinity.
        divergence: how it diverged, if it did.
    """

    seed: int
    history: Sequence[Mapping[str, float]]
    result: Result | None
    divergence: str | None


def _runaway(result: Result) -> str | None:
    """Without a bound, estimates can grow for thousands of rounds before they overflow."""
    # The gradient of a module may well grow by orders of magnitude as it learns.
    if isinstance(result.game, ModuleGame) or (result.game.x.bounded and result.game.y.bounded):
        return None
    rounds, gaps = result.curve(
        "stationarity/last" if result.gap_kind == "stationarity" else "gap/last"
    )
    early = max(gaps[: max(2, sum(10 * k <= result.steps for k in rounds))])
    if gaps[-1] > _RUNAWAY * early > 0:
        return f"the gap grew from {early:.2g} to {gaps[-1]:.2g}."
    return None


def _request(variant: Variant, settings: Settings) -> dict[str, Any]:
    """What was asked for. A checkpoint has defaults filled in, and would restore a dropped lr."""
    start = variant.start
    points = (start.x, start.y) if isinstance(start, Result) else start
    own = {"metrics": sorted(variant.hooks.metrics), "start": points and repr(points)}
    return json.loads(json.dumps(settings.plain() | own))


def _earlier_request(path: Path, request: Mapping[str, Any]) -> dict[str, Any] | None:
    """The request of the run in `path`, if there is one; refused if this one contradicts it."""
    if not has_checkpoint(path):
        return None
    try:
        earlier = json.loads((path / _REQUEST).read_bytes())
    except (OSError, ValueError):
        raise InputError(f"{path} holds a run that is no part of a comparison.") from None
    # That schedule's step follows from the steps.
    free = set(_MAY_CHANGE) - ({"steps"} if request["schedule"] == "horizon" else set())
    for name, value in earlier.items():
        if name not in free and request.get(name) != value:
            raise contradiction(name, value, request.get(name))
    return earlier


def play(
    variant: Variant,
    seed: int,
    game: Game | ModuleGame,
    network: Network | None,
    root: Path | None,
    bar: tqdm,
) -> Trial:
    """The trial, in its own run folder under `root`. A finished one is checked, and only read."""
    if variant.replaced:
        if not isinstance(game, ModuleGame):
            raise InputError("only a ModuleGame takes an optimizer.")
        game = game.with_optimizer(**variant.replaced)
    settings = Settings(**variant.given, seed=seed)
    given = {name: value for name, value in variant.given.items() if value is not None}
    given |= {"seed": seed, "steps": settings.steps, "tol": settings.tol}
    with contextlib.ExitStack() as stack:
        folder, earlier, finished = None, None, False
        if root is not None:
            path, request = root / variant.folder(seed), _request(variant, settings)
            earlier = _earlier_request(path, request)
            finished = earlier == request and is_complete(path)
            resume = None if earlier is None else path
            folder = stack.enter_context(RunFolder(path, resume, game_figures=False))
            folder.open()
        start = variant.start if earlier is None else None
        session = stack.enter_context(open_session(game, network, given, ALONE, folder, start))
        if folder is not None and not finished:
            folder.forget_results()
            write_text(path / _REQUEST, json.dumps(request, indent=1) + "\n")
        bar.update(session.k)
        # A finished run only repeats its closing measurement, which the callback has seen.
        hooks = Hooks(variant.hooks.metrics) if finished else variant.hooks
        driver = Driver(session, None if finished else folder, hooks, bar)
        driver.stopped_by_callback = finished and session.k < settings.steps
        try:
            result = driver.run({"method": variant.method})
        except NumericalError as error:
            # What fails before the first round is the game's fault, whatever the method.
            if not session.history:
                raise
            return Trial(seed, list(map(as_row, session.history)), None, str(error))
        finally:
            bar.update(settings.steps - session.k)
    if finished:
        result = dataclasses.replace(result, folder=path.absolute())
    return Trial(seed, result.history, result, _runaway(result))
