# @package _global_
# Beyond the paper: mirror descent against tracking, and tracking without each of its parts.
defaults:
  - override /game: interdiction
  - override /algorithm: tracking

steps: 30000
regret:
  track: 0

study:
  _target_: dmdtorch.studies.comparison.study
  target: 1.0e-9
