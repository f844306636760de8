# Each agent fits a SaddleNet to noisy samples of its own channel; the teams play the fits.
_target_: dmdtorch.games.learned
truth: # the game that is sampled, and in which the answer is judged
  _target_: dmdtorch.games.power_alloc
  channels: null
  noise: null
  gains: 8.0
samples: 2000 # for each channel
noise: 0.01 # the standard deviation of a sample's error
width: 8
fit_steps: 60
agents: null # one for each channel
seed: ${seed}
