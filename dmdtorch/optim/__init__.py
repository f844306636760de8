"""Optimizers and step-size schedulers, thin over the update functions that the engines use."""

from dmdtorch.optim.algorithm import AlgorithmOptimizer
from dmdtorch.optim.gradient_tracking import GradientTracking
from dmdtorch.optim.mirror_descent import MirrorDescent, MultiplicativeWeights
from dmdtorch.optim.schedules import ConstantStep, HorizonStep, PowerDecay

__all__ = [
    "AlgorithmOptimizer",
    "ConstantStep",
    "GradientTracking",
    "HorizonStep",
    "MirrorDescent",
    "MultiplicativeWeights",
    "PowerDecay",
]
