"""The observer's quantities. They may stop a run and never steer it."""

from dmdtorch.metrics.gap import evaluate
from dmdtorch.metrics.reference import Equilibrium, equilibrium

__all__ = ["Equilibrium", "equilibrium", "evaluate"]
