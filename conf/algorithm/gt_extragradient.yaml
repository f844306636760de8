# @package _global_
# Extragradient along a gradient tracker.
defaults:
  - override /schedule: constant

algorithm:
  _target_: dmdtorch.algorithms.TrackedExtragradient
