"""Modules as players: their copies for the agents, their data, and evaluating their loss."""
