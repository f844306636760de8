# An edge list, adjacency list or matrix, GraphML or GML file for both teams, or explicit weights in an .npz.
_target_: dmdtorch.io.load_network
file: null
weights: auto
directed: null
encoding: null
sheet: null
table: null # which of several tables, from 1, or an array's name
header: null # whether the first row is names
labels: null # false for an adjacency matrix, 2 for a list of links
adjacency: null # whether each line is a node and its neighbours
ignore: null # further columns that do not matter, as in [risk,3]
comments: null # whether lines that start with # or % are comments
