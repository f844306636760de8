# @package _global_
# Decentralised extragradient; with geometry=entropy, Mirror-Prox.
defaults:
  - override /schedule: constant

algorithm:
  _target_: dmdtorch.algorithms.Extragradient
  local_steps: 1 # gossip within the team only every so many rounds
