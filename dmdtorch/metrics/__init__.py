"""The observer's quantities. They may stop a run and never steer it."""

from dmdtorch.certify.gap import evaluate
from dmdtorch.certify.reference import Equilibrium, equilibrium

__all__ = ["Equilibrium", "equilibrium", "evaluate"]
