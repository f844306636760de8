# Generators with private costs meet a load at the least total cost; team 2 sets the price.
_target_: dmdtorch.io.load_dispatch
load: null # needed with a file; for random generators, 60% of their capacity
agents: null # one for each generator
# Random generators:
generators: null # 6
seed: ${seed}
# Or a table with a row for each generator:
file: null
columns: null # where the names are unusual, as in {quadratic:a,linear:b,high:cap}
encoding: null
decimal: null
sheet: null
table: null # which of several tables, from 1
header: null # whether the first row is names
