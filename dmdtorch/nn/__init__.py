"""Agents, teams, mixing and the equilibrium as modules, for loops that you write yourself."""

from dmdtorch.nn.arena import Arena
from dmdtorch.nn.layer import EquilibriumLayer
from dmdtorch.nn.mixing import GraphMixing
from dmdtorch.nn.module_arena import ModuleArena
from dmdtorch.nn.saddle import SaddleNet
from dmdtorch.nn.team import Agent, Team
from dmdtorch.problem.modules.loader import AgentLoader
from dmdtorch.problem.modules.parameter import GeometricParameter

__all__ = [
    "Agent",
    "AgentLoader",
    "Arena",
    "EquilibriumLayer",
    "GeometricParameter",
    "GraphMixing",
    "ModuleArena",
    "SaddleNet",
    "Team",
]
