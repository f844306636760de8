"""Whole runs: settings in, a certified result out, with logs and checkpoints on the way."""

from dmdtorch.run.api import solve, train
from dmdtorch.run.comparing.api import compare
from dmdtorch.run.comparing.comparison import Comparison
from dmdtorch.run.record.result import Result

__all__ = ["Comparison", "Result", "compare", "solve", "train"]
