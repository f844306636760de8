"""Agents, teams, mixing and the equilibrium as modules, for loops that you write yourself."""

from dmdtorch.nn.arena import Arena
from dmdtorch.nn.layer import EquilibriumLayer
from dmdtorch.nn.loader import AgentLoader
from dmdtorch.nn.mixing import GraphMixing
from dmdtorch.nn.module_arena import ModuleArena
from dmdtorch.nn.parameter import GeometricParameter
from dmdtorch.nn.saddle import SaddleNet
from dmdtorch.nn.team import Agent, Team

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
