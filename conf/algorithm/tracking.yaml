# @package _global_
# Optimistic gradient tracking with restarts: exact equilibria, no step to tune.
defaults:
  - override /schedule: constant

algorithm:
  _target_: dmdtorch.algorithms.Tracking
  optimism: true
  tracking: true
  restarts: true
  adapt: true
  exchanges: null # gossip exchanges a round; by default as the graph needs
  epoch: null # rounds in the first epoch: 24, or 250 with adapt=false
  growth: 1.15
