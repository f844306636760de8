"""Whole runs: settings in, a certified result out, with logs and checkpoints on the way."""

from dmdtorch.run.api import solve, train
from dmdtorch.run.record.result import Result

__all__ = ["Result", "solve", "train"]
