# The three paths and five arcs of the paper's Fig. 2.
_target_: dmdtorch.games.interdiction_fig2
detection: [0.9, 0.5, 0.3, 0.4, 0.6]
agents: 10
seed: ${seed}
