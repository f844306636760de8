# Team 1 trains a classifier on private shards, team 2 picks the worst mixture of groups.
_target_: dmdtorch.io.load_robust_learning
model: logistic # or mlp
width: 16 # the MLP's hidden units
ridge: 0.01
holdout: 0.25 # the share of each group kept for the report
batch_size: auto # rows an agent draws each round; null for all. auto: logistic all, mlp 32
agents: null # 4
seed: ${seed}
# Generated examples, or a table or LIBSVM text, with columns by name or by position from 1:
file: null
label: null # the column of classes; by default "label"
group: null # the column of groups, or several, as in [sex,town]; by default "group"
features: null # the columns to learn from; by default all others
encoding: null
decimal: null
sheet: null
table: null # which of several tables, from 1, or an array's name
header: null # whether the first row is names
labels: null # whether the first column names the rows
comments: null # whether lines that start with # or % are comments
missing: null # drop takes the complete rows; keep takes codes such as -999 as numbers
