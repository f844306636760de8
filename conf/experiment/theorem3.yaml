# @package _global_
# Theorem 3: the error that a constant step leaves in power allocation.
defaults:
  - override /game: power_alloc
  - override /schedule: constant

steps: 1000000 # the floor shows only once the bound's 1/(t * step) term has died away
schedule:
  lr: 0.08
regret:
  track: 0

study:
  _target_: dmdtorch.studies.error_floor.study
  step_sizes: [0.02, 0.04, 0.08, 0.16, 0.32]
  lipschitz: 8.0 # the largest gain over the least noise; null works it out for a matrix game
