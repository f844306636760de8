"""Jobs of a sweep, of which one may fail while the others go on."""

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from dmdtorch.errors import DmdError


class JobFailed(DmdError):
    """Tells a launcher or a sweeper of a failure whose cause has been printed already."""


def job_label() -> str | None:
    """How messages name the running job; None outside a sweep."""
    hydra = HydraConfig.get()
    if hydra.mode != RunMode.MULTIRUN:
        return None
    return f"job {hydra.job.num} ({' '.join(hydra.overrides.task)})"


def run_by_plugin() -> bool:
    """Whether a plugin must hear of a failure: the job runs elsewhere, or steers a search."""
    choices = HydraConfig.get().runtime.choices
    return any(choices.get(f"hydra/{part}") != "basic" for part in ("launcher", "sweeper"))
