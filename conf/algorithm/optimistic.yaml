# @package _global_
# Optimistic descent-ascent: one gradient a round, no tracker.
defaults:
  - override /schedule: constant

algorithm:
  _target_: dmdtorch.algorithms.Optimistic
