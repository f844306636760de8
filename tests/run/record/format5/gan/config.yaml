# The resolved config of this run, which `resume=` reads.
steps: 3
tol: null
geometry: null
engine: auto
seed: 0
dtype: float32
device: cpu
resume: null
optimized_metric: gap
checkpoint:
  every: null
log:
  every: null
  reference: true
regret:
  track: null
  history: null
  growth: 2.0
network:
  _target_: dmdtorch.Network.of
  graph:
    _target_: hydra.utils.get_method
    path: dmdtorch.graphs.ring
  weights: auto
  reach: 1
  directed: false
schedule:
  kind: constant
  lr: null
  power: 0.5
faults:
  _target_: dmdtorch.faults.combine
  drop: 0.3
  one_way: false
  sleep: 0
  stale: 0
  noise: 0
  bits: null
algorithm:
  _target_: dmdtorch.algorithms.Descent
game:
  _target_: dmdtorch.games.gan
  examples: 16
  batch_size: 3
  skew: 1.0
  agents: 2
  seed: 0
origin:
  choices:
    game: gan
    network: ring
    algorithm: mirror_descent
    schedule: power
    faults: none
    experiment: null
  launch: 2026-12-24/19-57-53-91531dfa
