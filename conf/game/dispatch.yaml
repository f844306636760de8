# Generators with private costs meet a load at the least total cost; team 2 sets the price.
_target_: dmdtorch.io.load_dispatch
load: null # needed with a table; a MATPOWER case's demand; for random generators, 60% of their capacity
agents: null # one for each generator
private: null # each agent holds only its own outputs; by default, in a case of over 100 generators
# Random generators:
generators: null # 6
seed: ${seed}
# Or a table with a row for each generator, or a MATPOWER case:
file: null
columns: null # where the names are unusual, as in {quadratic:a,linear:b,high:cap}
ignore: null # columns or parts of a case that do not matter, as in [ramp]; true for all
encoding: null
decimal: null
sheet: null
table: null # which of several tables, from 1, or a case's name
header: null # whether the first row is names
comments: null # whether lines that start with # or % are comments
