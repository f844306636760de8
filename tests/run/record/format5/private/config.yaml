# The resolved config of this run, which `resume=` reads.
steps: 1
tol: 1.0e-07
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
  directed: true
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
  _target_: dmdtorch.io.load_dispatch
  load: null
  agents: null
  private: true
  generators: 5
  seed: 0
  file: null
  columns: null
  ignore: null
  encoding: null
  decimal: null
  sheet: null
  table: null
  header: null
  comments: null
origin:
  choices:
    game: dispatch
    network: ring
    algorithm: newton
    schedule: constant
    faults: none
    experiment: null
  launch: 2026-12-24/20-52-09-66f5aee5
