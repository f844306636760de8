# @package _global_
# Theorem 5: matching pennies from an uneven start, where only the average converges.
defaults:
  - override /game: custom

game:
  factory: dmdtorch.studies.averages:matching_pennies
  options:
    seed: ${seed}
steps: 100000
schedule:
  lr: 0.5
  power: 0.6
regret:
  track: 0

study:
  _target_: dmdtorch.studies.averages.study
