# @package _global_
# Fig. 5: channel 1's regret against team 1's algebraic connectivity. The base run's is 1.
defaults:
  - override /game: power_alloc

steps: 10000
regret:
  track: 1
  growth: 1.0

study:
  _target_: dmdtorch.studies.connectivity.study
  connectivities: [0.4, 0.8, 1.2]
  mixing_step: 0.3333333333333333 # at connectivity 1, this gives the base run's weights
