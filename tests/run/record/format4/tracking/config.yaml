# The resolved config of this run, which `resume=` reads.
steps: 25
tol: null
geometry: null
engine: eager
seed: 0
dtype: float64
device: cpu
resume: null
optimized_metric: gap
checkpoint:
  every: 15
log:
  every: null
  reference: true
regret:
  track: null
  history: null
  growth: 2.0
network:
  _target_: dmdtorch.Network.pool
  size: 5
  degree: 2
  weights: auto
  seed: 0
schedule:
  kind: constant
  lr: null
faults:
  _target_: dmdtorch.faults.combine
  drop: 0.2
  one_way: false
  sleep: 0
  stale: 0
  noise: 0
  bits: null
algorithm:
  _target_: dmdtorch.algorithms.Tracking
  optimism: true
  tracking: true
  restarts: true
  adapt: true
  exchanges: null
  epoch: 10
  growth: 1.15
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
    network: pool
    algorithm: tracking
    schedule: constant
    faults: none
    experiment: null
  launch: 2026-12-24/18-02-45-c250a1a2
