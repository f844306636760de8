# Each round, each team draws one of its own connected random graphs.
_target_: dmdtorch.Network.pool
size: 5
degree: 4
weights: auto
seed: ${seed}
