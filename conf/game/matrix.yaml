# A payoff table; without a file, a lopsided rock-paper-scissors.
_target_: dmdtorch.io.load_matrix
file: null
maximize: true # the entries are the row player's payoff
agents: null # 4, unless the file has a matrix for each agent
encoding: null
decimal: null
sheet: null
table: null # which of several tables, from 1, or an array's name
header: null # whether the first row is names
labels: null # whether the first column is names; 2 for a row for each pair of strategies
comments: null # whether lines that start with # or % are comments
