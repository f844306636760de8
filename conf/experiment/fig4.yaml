# @package _global_
# Fig. 4 and Theorem 2: the distance to the equilibrium in power allocation.
defaults:
  - override /game: power_alloc

steps: 100000
regret:
  track: 0

study:
  _target_: dmdtorch.studies.distance.study
  powers: [0.5, 0.6666666666666666] # the figure's, and one that meets Assumption 4
