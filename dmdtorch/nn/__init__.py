"""Agents, teams and mixing as modules, for loops that you write yourself."""

from dmdtorch.nn.arena import Arena
from dmdtorch.nn.mixing import GraphMixing
from dmdtorch.nn.parameter import GeometricParameter
from dmdtorch.nn.saddle import SaddleNet
from dmdtorch.nn.team import Agent, Team

__all__ = ["Agent", "Arena", "GeometricParameter", "GraphMixing", "SaddleNet", "Team"]
