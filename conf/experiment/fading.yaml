# @package _global_
# Beyond the paper: regret in power allocation, on channels that fade and never repeat.
defaults:
  - override /game: power_alloc

steps: 10000
game:
  fading: ${steps}
regret:
  history: ${steps}
log:
  reference: false

study:
  _target_: dmdtorch.studies.fading.study
