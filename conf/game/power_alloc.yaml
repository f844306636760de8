# The paper's six Gaussian channels: team 1 spreads signal power, team 2 noise.
_target_: dmdtorch.games.power_alloc
channels: null # by default as many as `noise` lists, else 6
noise: null # 1, 2, 3, ...
gains: 8.0
signal_budget: 1.0
noise_budget: 1.0
signal_groups: null # which power each channel draws on; six channels are paired as in the paper
noise_groups: null
agents: null # one for each channel
fading: null # a number of rounds: the gains then fade (Rayleigh), and repeat with this period
coherence: 10.0 # the rounds over which a fading channel forgets its state
seed: ${seed}
