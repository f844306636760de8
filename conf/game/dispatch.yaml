# Generators with private costs meet a load at the least total cost; team 2 sets the price.
_target_: dmdtorch.games.dispatch
generators: null # 6, drawn at random
load: null # 60% of their capacity
agents: null # one for each generator
seed: ${seed}
