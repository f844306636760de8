"""dmdtorch-compare."""

import functools
import sys
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from dmdtorch.cli import application, assembly, overrides, printing, resuming
from dmdtorch.distributed.group import launched_size
from dmdtorch.errors import InputError
from dmdtorch.graphs import Network
from dmdtorch.problem.game import Game
from dmdtorch.problem.modules.game import ModuleGame
from dmdtorch.run import compare
from dmdtorch.run.comparing.api import RUNS
from dmdtorch.run.comparing.methods import seed_list, variants
from dmdtorch.run.record.folder import CONFIG, save_config
from dmdtorch.run.record.writing import writing_to

# Each run checks its own settings when it is taken up again.
_MAY_DIFFER = ("methods", "lr", "seeds", "target", "by")


def _plain(value: Any) -> Any:
    """A part of the config as Python's own types, with each `_target_` built."""
    return instantiate(value, _convert_="all") if OmegaConf.is_config(value) else value


def _compare(config: DictConfig, folder: Path, choices: dict[str, Any]) -> None:
    if config.seed != 0:
        raise InputError(f"seed={config.seed} does not apply here. Give seeds=5, or seeds=[3,7].")
    resolved = assembly.resolved(config)
    shared = assembly.settings_of(resolved)
    common = {name: value for name, value in shared.items() if name != "seed"}
    common["lr"] = _plain(resolved.lr)
    methods, seeds = _plain(resolved.methods), seed_list(_plain(resolved.seeds))
    variants(methods, common)  # Refuse a bad method before any file is read.

    @functools.lru_cache(maxsize=1)
    def players(seed: int) -> tuple[Game | ModuleGame, Network]:
        seeded = assembly.resolved(OmegaConf.merge(config, {"seed": seed}))  # type: ignore[arg-type]
        return assembly.players_of(seeded, shared | {"seed": seed})

    game, network = players(seeds[0])
    printing.say_readings(game, network)
    if isinstance(game, ModuleGame) and not (folder / RUNS).is_dir():
        assembly.suit(config, game, [*map(overrides.key_of, HydraConfig.get().overrides.task)])
        common["dtype"] = config.dtype
    text = resuming.as_text(assembly.anchored(config), choices, application.launch_name())
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
    # A change that the runs refuse must not replace the config that they were played with.
    if not (folder / RUNS).is_dir():
        save_config(folder, text)
    found = compare(
        lambda seed: players(seed)[0],
        lambda seed: players(seed)[1],
        methods,
        seeds=seeds,
        target=resolved.target,
        by=OmegaConf.select(resolved, "by"),  # A stored or a user's own config may lack it.
        folder=folder,
        **common,
    )
    save_config(folder, text)
    where = printing.short_path(folder)
    print(f"{found}\n\nThe tables and the figure are in {where}", flush=True)
    print(f"tensorboard --logdir {printing.short_path(folder / RUNS)}", flush=True)


def _job(config: DictConfig) -> None:
    if launched_size() > 1:
        raise InputError("a comparison runs in one process. Start it without torchrun.")
    hydra = HydraConfig.get()
    choices, folder = dict(hydra.runtime.choices), Path(hydra.runtime.output_dir)
    overrides.refuse_unread(config, hydra.overrides.task, choices)
    if config.resume is not None:
        if folder != assembly.launch_folder():
            raise InputError("a comparison goes on in its own folder. Give resume= alone.")
        folder = assembly.absolute(config.resume)
        if not (folder / CONFIG).exists() or "methods" not in (stored := resuming.saved(folder)):
            raise InputError(f"cannot resume from {folder}: dmdtorch-compare did not write it.")
        config = resuming.amended(stored, config, choices, hydra.overrides.task, _MAY_DIFFER)
        choices = stored["origin"]["choices"]
    try:
        _compare(config, folder, choices)
    except KeyboardInterrupt as stop:
        print(
            f"Stopped. The finished runs are kept. To go on: resume={printing.short_path(folder)}"
        )
        sys.exit(128 + getattr(stop, "signal", 2))
    finally:
        application.remove_if_empty(folder)


def main() -> None:
    """Compare methods on one game, or with --multirun on several."""
    for key in (overrides.key_of(argument) for argument in sys.argv[1:]):
        if key.partition(".")[0] in ("algorithm", "schedule", "experiment"):
            advice = "Give methods=[tracking,optimistic], lr=[0.1,1], or methods={slow:{power:1}}."
            application.complain(InputError(f"{key} does not apply to a comparison. {advice}"))
            sys.exit(1)
    application.complete_arguments()
    application.run(_job, "compare")
