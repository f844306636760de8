"""Ranks and the process group."""
