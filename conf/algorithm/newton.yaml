# @package _global_
# A primal-dual interior point method: tens of rounds on smooth games, whatever their units.
defaults:
  - override /schedule: constant

algorithm:
  _target_: dmdtorch.algorithms.Newton
  fallback: false # let tracking play where this does not fit or stalls, as dmd.solve does
