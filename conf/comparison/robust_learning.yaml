# @package _global_
# Every algorithm on worst-group logistic regression. Each list of steps brackets that method's best.
defaults:
  - override /game: robust_learning

seeds: 3
steps: 3000
tol: 1.0e-9
target: 1.0e-6
engine: compiled # all runs share each method's loop, so it pays even for these few rounds
methods:
  mirror_descent: { algorithm: mirror_descent, lr: [0.5, 1, 2] }
  extragradient: { algorithm: extragradient, lr: [0.008, 0.016, 0.03] }
  mirror_prox: { algorithm: extragradient, geometry: entropy, lr: [0.016, 0.03, 0.06] }
  optimistic: { algorithm: optimistic, lr: [0.008, 0.016, 0.03] }
  gt_gda: { algorithm: gt_gda, lr: [0.12, 0.25, 0.5] }
  gt_extragradient: { algorithm: gt_extragradient, lr: [0.25, 0.5, 1] }
  tracking: { algorithm: tracking }
