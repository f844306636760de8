# @package _global_
# Generators against critics on a ring of eight Gaussians, which are dealt out by mode.
game:
  _target_: dmdtorch.games.gan
  examples: 4096
  batch_size: 64
  skew: 1.0 # 1 gives each agent as few modes as it can, and 0 a sample of all
  agents: null # 4
  seed: ${seed}

steps: 2000
