"""Optimistic gradient tracking, and the rules that set its steps."""

from dmdtorch.algorithms.tracking.method import Tracking

__all__ = ["Tracking"]
