_target_: dmdtorch.Network.of
graph:
  _target_: hydra.utils.get_method
  path: dmdtorch.graphs.grid
weights: auto # metropolis, laplacian or push_sum
columns: null
