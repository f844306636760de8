# @package _global_
# Every algorithm on the paper's power allocation. Each list of steps brackets that method's best.
defaults:
  - override /game: power_alloc

seeds: 1 # nothing in this game or on its rings is random
tol: 1.0e-9
target: 1.0e-6
methods:
  mirror_descent: { algorithm: mirror_descent, lr: [0.5, 1, 2] }
  extragradient: { algorithm: extragradient, lr: [0.001, 0.002, 0.004, 0.008] }
  mirror_prox: { algorithm: extragradient, geometry: entropy, lr: [0.008, 0.016, 0.03] }
  optimistic: { algorithm: optimistic, lr: [0.001, 0.002, 0.004, 0.008] }
  gt_gda: { algorithm: gt_gda, lr: [0.25, 0.5, 1, 2] }
  gt_extragradient: { algorithm: gt_extragradient, lr: [0.25, 0.5, 1, 2] }
  tracking: { algorithm: tracking }
