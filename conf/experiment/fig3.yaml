# @package _global_
# Fig. 3: regret and gap in network interdiction, for three decays of the step.
defaults:
  - override /game: interdiction

steps: 10000
regret:
  track: 2

study:
  _target_: dmdtorch.studies.step_decay.study
  powers: [0.5, 0.6666666666666666, 0.75]
