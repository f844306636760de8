"""dmdtorch-reproduce."""

from pathlib import Path
from typing import TYPE_CHECKING

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from dmdtorch import arguments
from dmdtorch.cli import application, assembly, printing
from dmdtorch.distributed.group import launched_size
from dmdtorch.errors import InputError
from dmdtorch.problem.game import Game
from dmdtorch.run.record.writing import write_text, writing_to

if TYPE_CHECKING:
    from dmdtorch.studies.findings import Claim

_FIXED = {
    "seed": (0, "A study plays seeds 0, 1, …; seeds= says how many."),
    "tol": (None, "A study plays all its rounds; steps= says how many."),
    "resume": (None, "A study always starts afresh."),
}


def _studies(config: DictConfig) -> dict[str, DictConfig]:
    """The chosen experiment's config, or else every listed one's, with the same overrides."""
    state = HydraConfig.get()
    if (chosen := state.runtime.choices.get("experiment")) is not None:
        return {chosen: config}
    return {
        name: hydra.compose("reproduce", [*state.overrides.task, f"experiment={name}"])
        for name in config.experiments
    }


def _check(name: str, config: DictConfig) -> None:
    if "study" not in config:
        raise InputError(f"experiment={name} has no `study`. Play it with dmdtorch-train.")
    for key, (value, advice) in _FIXED.items():
        if config[key] != value:
            raise InputError(f"{key}={config[key]} does not apply here. {advice}")
    arguments.count("seeds", config.seeds)
    assembly.settings_of(assembly.resolved(config))


def _play(config: DictConfig, folder: Path) -> "list[Claim]":
    # Imported here, so that dmdtorch-train starts without Matplotlib.
    from dmdtorch.studies import report
    from dmdtorch.studies.lab import Lab, Setup

    def build(seed: int) -> Setup:
        seeded = assembly.resolved(OmegaConf.merge(config, {"seed": seed}))  # type: ignore[arg-type]
        given = assembly.settings_of(seeded)
        game, network = assembly.players_of(seeded, given)
        if not isinstance(game, Game):
            raise InputError("the paper's claims are about a convex-concave Game, not modules.")
        return Setup(game, network, given)

    study = instantiate(config.study, _partial_=True, _convert_="all")
    lab = Lab(build, config.seeds, folder / "runs")
    with writing_to(folder):
        folder.mkdir()
    write_text(folder / "config.yaml", OmegaConf.to_yaml(config))
    findings = study(lab)
    report.save_panels(findings.panels, folder)
    return list(findings.claims)


def _job(config: DictConfig) -> None:
    from dmdtorch.studies import report

    if launched_size() > 1:
        raise InputError("the studies run in one process. Start them without torchrun.")
    studies = _studies(config)
    for name, each in studies.items():
        _check(name, each)
    folder = Path(HydraConfig.get().runtime.output_dir)
    if any(folder.iterdir()):
        raise InputError(f"{folder} is not empty, and nothing is overwritten. Choose a new folder.")
    claims: dict[str, list[Claim]] = {}
    for name, each in studies.items():
        print(f"== {name} ==", flush=True)
        claims[name] = _play(each, folder / name)
        # Saved after each study, the verdicts so far outlast an interruption.
        report.save_claims(claims, folder)
        print(report.table(claims[name]), end="\n\n", flush=True)
    print(report.tally([claim for made in claims.values() for claim in made]))
    where = printing.short_path(folder)
    print(f"Figures, data and claims.csv are in {where}\ntensorboard --logdir {where}")


def main() -> None:
    """Run every study, or the one that experiment= names. A failed claim is not an error."""
    application.run(_job, "reproduce")
