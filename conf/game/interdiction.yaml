# @package _global_
# Team 1's evaders pick a path, team 2's inspectors an arc.
defaults:
  - override /network: pool

game:
  _target_: dmdtorch.io.load_interdiction
  agents: null # 10, or on a file 4 or one for each detection column
  # A random network:
  paths: 30
  arcs: 60
  seed: ${seed}
  # Or an edge table, adjacency list or matrix, TNTP, GraphML or GML file:
  file: null
  source: null
  target: null
  detection: null # a number, or a column's name
  directed: null
  encoding: null
  decimal: null
  sheet: null
  table: null # which of several tables, from 1, or an array's name
  header: null # whether the first row is names
  labels: null # false for an adjacency matrix, 2 for a list of links
  adjacency: null # whether each line is a node and its neighbours
  ignore: null # further columns that do not matter, as in [risk,3]
  comments: null # whether lines that start with # or % are comments
