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
  # Or an edge table, TNTP, GraphML or GML file:
  file: null
  source: null
  target: null
  detection: null # a number, or a column's name
  directed: null
  encoding: null
  decimal: null
  sheet: null
