# The paper's Algorithm 1; on a simplex with entropy, its Algorithm 2.
_target_: dmdtorch.algorithms.Descent
