from recovery.conftest import _no_figures, launcher  # noqa: F401
