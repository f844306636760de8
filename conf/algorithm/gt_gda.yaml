# @package _global_
# Descent-ascent with gradient tracking.
defaults:
  - override /schedule: constant

algorithm:
  _target_: dmdtorch.algorithms.TrackedGDA
