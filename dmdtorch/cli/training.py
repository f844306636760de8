"""dmdtorch-train."""

import os
import sys
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from dmdtorch.cli import application, assembly, printing, resuming
from dmdtorch.engines.distributed import launched_size, process_group
from dmdtorch.errors import InputError
from dmdtorch.io.folder import RunFolder
from dmdtorch.ranks import PeerError, Ranks
from dmdtorch.run.driver import launch
from dmdtorch.run.result import Result
from dmdtorch.run.signals import Interrupted


def _locate(config: DictConfig) -> tuple[str, str | None, dict[str, Any] | None]:
    """The folder to write, the folder to resume, and the config stored there."""
    path = Path(HydraConfig.get().runtime.output_dir)
    resume = None if config.resume is None else Path(str(config.resume)).expanduser()
    if resume is not None and path == Path.cwd():
        path = resume
    if "TORCHELASTIC_RUN_ID" in os.environ and resuming.started_by(path, application.launch_name()):
        resume = path
    return str(path), resume and str(resume), resume and resuming.saved(resume)  # type: ignore[return-value]


def _train(config: DictConfig, ranks: Ranks) -> Result:
    hydra = HydraConfig.get()
    choices = dict(hydra.runtime.choices)
    path, resume, stored = ranks.lead(lambda: _locate(config))
    config = assembly.resolved(config)
    if stored is not None:
        origin = stored["origin"]["choices"]
        config = resuming.amended(stored, config, choices, hydra.overrides.task)
        choices = origin
    given = assembly.settings_of(config)
    text = resuming.as_text(config, choices, application.launch_name())
    with RunFolder(path, resume) as folder:
        ranks.lead(folder.open)
        ranks.lead(lambda: folder.keep_config(text))
        game, network = ranks.agree(lambda: _build(config, given, ranks))
        hparams = {
            group: {"name": choices[group]}
            | {k: v for k, v in config[group].items() if k != "_target_"}
            for group in ("game", "network")
        }
        return launch(
            game, network, given, ranks, folder, progress=sys.stderr.isatty(), hparams=hparams
        )


def _build(config: DictConfig, given: dict[str, Any], ranks: Ranks) -> Any:
    try:
        return assembly.players_of(config, given, ranks.size)
    except Exception as error:
        # As an InputError it reaches the other ranks, which would otherwise wait for this one.
        raise InputError(application.describe(error)) from error


def _job(config: DictConfig) -> None:
    if launched_size() > 1 and config.engine not in ("auto", "distributed"):
        raise InputError(
            f"engine={config.engine} runs in one process. Under torchrun, use engine=distributed."
        )
    device = torch.device(
        "cuda" if str(config.device).startswith("cuda") and torch.cuda.is_available() else "cpu"
    )
    with process_group(device) as ranks:
        try:
            result = _train(config, ranks)
        except Interrupted as stop:
            if ranks.rank == 0:
                print(printing.result_text(stop.result))
                print(f"Stopped and saved. To go on: resume={stop.result.folder}", flush=True)
            sys.exit(128 + stop.signal)
    if ranks.rank == 0:
        print(printing.result_text(result), flush=True)


def main() -> None:
    """Run one job, or a sweep in which a failing job does not stop the others."""
    failed = []

    def task(config: DictConfig) -> None:
        hydra = HydraConfig.get()
        if hydra.mode != RunMode.MULTIRUN:
            return _job(config)
        label = f"job {hydra.job.num} ({' '.join(hydra.overrides.task)})"
        if application.is_lead():
            print(f"\n{label}", flush=True)
        try:
            _job(config)
        except PeerError:
            raise
        except Exception as error:
            failed.append(label)
            application.complain(error, f"{label}: ")

    arguments = sys.argv[1:]
    if implied := resuming.implied_choices(arguments, application.CONFIGS):
        # Hydra wants all overrides side by side.
        anchor = next(i for i, a in enumerate(arguments) if "=" in a and not a.startswith("-"))
        sys.argv[1 + anchor : 1 + anchor] = implied
    application.run(task, "train")
    if failed:
        sys.exit(f"error: {len(failed)} of the sweep's jobs failed: {'; '.join(failed)}")
