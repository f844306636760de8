# @package _global_
# Every algorithm on random interdiction games. Each list of steps brackets that method's best.
defaults:
  - override /game: interdiction

seeds: 3
tol: 1.0e-9
target: 1.0e-6
methods:
  mirror_descent: { algorithm: mirror_descent, lr: [2, 4, 8, 16] }
  extragradient: { algorithm: extragradient, lr: [0.03, 0.06, 0.12, 0.25] }
  mirror_prox: { algorithm: extragradient, geometry: entropy, lr: [0.5, 1, 2, 4] }
  optimistic: { algorithm: optimistic, lr: [0.03, 0.06, 0.12, 0.25] }
  gt_gda: { algorithm: gt_gda, lr: [0.008, 0.016, 0.03, 0.06] }
  gt_extragradient: { algorithm: gt_extragradient, lr: [0.12, 0.25, 0.5, 1] }
  tracking: { algorithm: tracking }
