# The resolved config of this run, which `resume=` reads.
steps: 2
tol: 1.0e-09
geometry: null
engine: auto
seed: 0
dtype: float64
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
faults:
  _target_: dmdtorch.faults.combine
  drop: 0.3
  one_way: false
  sleep: 0
  stale: 0
  noise: 0
  bits: null
algorithm:
  _target_: dmdtorch.algorithms.Newton
  fallback: false
game:
  _target_: dmdtorch.games.power_alloc
  channels: null
  noise: null
  gains: 8.0
  signal_budget: 1.0
  noise_budget: 1.0
  signal_groups: null
  noise_groups: null
  agents: 3
  fading: null
  coherence: 10.0
  seed: 0
origin:
  choices:
    game: power_alloc
    network: ring
    algorithm: newton
    schedule: constant
    faults: none
    experiment: null
  launch: 2026-12-24/18-03-02-92598b7a
