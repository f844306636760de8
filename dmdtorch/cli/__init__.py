"""The commands. This is the only package that knows Hydra."""

from dmdtorch.cli.comparing import main as compare
from dmdtorch.cli.reproducing import main as reproduce
from dmdtorch.cli.training import main as train

__all__ = ["compare", "reproduce", "train"]
