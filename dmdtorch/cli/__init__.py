"""The commands. This is the only package that knows Hydra."""

from dmdtorch.cli.training import main as train

__all__ = ["train"]
