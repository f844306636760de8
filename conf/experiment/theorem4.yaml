# @package _global_
# Theorem 4: private matrices that cancel, so that the set of equilibria has an interior.
defaults:
  - override /game: custom
  - override /network: pool

game:
  factory: dmdtorch.studies.last_iterate:cancelling_game
  options:
    seed: ${seed}
steps: 100000
schedule:
  power: 0.75
regret:
  track: 0

study:
  _target_: dmdtorch.studies.last_iterate.study
