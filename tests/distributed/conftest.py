from run.record.conftest import _no_figures, launcher  # noqa: F401
