_target_: dmdtorch.Network.of
graph:
  _target_: hydra.utils.get_method
  path: dmdtorch.graphs.random
weights: auto # metropolis, laplacian or push_sum
degree: 4
directed: false
seed: ${seed}
