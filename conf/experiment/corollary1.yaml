# @package _global_
# Corollary 1 and Theorem 1: the growth of regret in network interdiction.
defaults:
  - override /game: interdiction
  - override /schedule: horizon

steps: 100000

study:
  _target_: dmdtorch.studies.regret_rates.study
  epsilons: [0.1, 0.25]
