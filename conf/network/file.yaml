# An edge list, GraphML or GML file for both teams, or explicit weights in an .npz.
_target_: dmdtorch.io.load_network
file: null
weights: auto
directed: null
encoding: null
sheet: null
