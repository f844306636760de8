"""Assumption 2: stochastic weights, jointly connected teams, and a rival for every agent."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dmdtorch.errors import InputError
from dmdtorch.geometry.private import check_facing
from dmdtorch.graphs.sequence import Periodic, Pool, WeightSequence, as_matrix, members, names_of
from dmdtorch.graphs.weights import Rule, is_graph, with_self_weights

# Weights saved in single precision pass, and are then balanced to double precision.
_SLACK = 1e-6
_ROUNDING = 1e-14
_ROUNDS_TO_CONNECT = 1000


def _first_off(sums: np.ndarray, slack: float = _SLACK) -> int | None:
    off = np.flatnonzero(abs(sums - 1) > slack)
    return int(off[0]) if len(off) else None


def _check_entries(matrix: sparse.csr_array, what: str, shape: tuple[int, int]) -> None:
    if matrix.shape != shape:
        raise InputError(f"{what} have shape {matrix.shape}, where {shape} is needed.")
    bad = np.flatnonzero(~(np.isfinite(matrix.data) & (matrix.data >= 0)))
    if len(bad):
        row = np.searchsorted(matrix.indptr, bad[0], side="right") - 1
        raise InputError(
            f"{what}: entry ({row}, {matrix.indices[bad[0]]}) is {matrix.data[bad[0]]:g}. "
            "Weights must be finite and not negative."
        )


def _normalised(matrix: sparse.csr_array, axis: int) -> sparse.csr_array:
    scale = sparse.diags_array(1 / matrix.sum(axis=axis))
    return sparse.csr_array(scale @ matrix if axis == 1 else matrix @ scale)


def _balanced(matrix: sparse.csr_array) -> sparse.csr_array:
    for _ in range(200):
        if all(_first_off(matrix.sum(axis=axis), _ROUNDING) is None for axis in (0, 1)):
            break
        if (matrix != matrix.T).nnz == 0 and matrix.diagonal().min() > 2 * _SLACK:
            return with_self_weights(matrix)
        matrix = _normalised(_normalised(matrix, 0), 1)
    return matrix


def _rows_sum_to_one(matrix: sparse.csr_array) -> bool:
    return _first_off(matrix.sum(axis=1)) is None


def _team_matrix(
    matrix: sparse.csr_array, what: str, agents: int, push_sum: bool, fixed: bool = False
) -> sparse.csr_array:
    _check_entries(matrix, what, (agents, agents))
    columns = matrix.sum(axis=0)
    if (column := _first_off(columns)) is not None:
        raise InputError(
            f"{what}: column {column} sums to {columns[column]:.9g}, not 1, so they are not "
            "stochastic as needed and would solve a reweighted game. Use Metropolis weights, or "
            "push-sum for a directed graph."
        )
    # Without self-weights agents can swap estimates for ever. In a fixed graph one is enough.
    selfless = np.flatnonzero(matrix.diagonal() == 0)
    if len(selfless) > (agents - 1 if fixed else 0):
        raise InputError(
            f"{what}: agent {selfless[0]} gives itself no weight, so the team may never agree. "
            "Use (W + I) / 2."
        )
    if push_sum:
        return _normalised(matrix, 0)
    if (row := _first_off(rows := matrix.sum(axis=1))) is not None:
        raise InputError(
            f"{what}: row {row} sums to {rows[row]:.9g}, not 1. If only the columns are meant to "
            "be stochastic, build the network with push_sum=True."
        )
    return _balanced(matrix)


def _cross_matrix(matrix: sparse.csr_array, what: str, shape: tuple[int, int]) -> sparse.csr_array:
    _check_entries(matrix, what, shape)
    sums = matrix.sum(axis=1)
    if (row := _first_off(sums)) is not None:
        cause = f"row {row} sums to {sums[row]:.9g}, not 1"
        if sums[row] == 0:
            cause = f"agent {row} hears no rival"
        raise InputError(f"{what}: {cause}. Each agent's weights on its rivals must sum to 1.")
    return matrix if _first_off(sums, _ROUNDING) is None else _normalised(matrix, 1)


def cut_off(matrices: Sequence[sparse.csr_array]) -> np.ndarray:
    """The agents outside the largest strongly connected part of the graphs' union."""
    _, part = connected_components(functools.reduce(operator.add, matrices), connection="strong")
    return np.flatnonzero(part != np.bincount(part).argmax())


def _is_function(graphs: Any) -> bool:
    return callable(graphs) and not is_graph(graphs) and not isinstance(graphs, Periodic | Pool)


def _describe(owner: str, graphs: Any, k: int) -> str:
    return (
        f"{owner} in graph {k} of the pool" if isinstance(graphs, Pool) else f"{owner} at round {k}"
    )


def _listed(graphs: Any, rule: Rule, owner: str) -> list[sparse.csr_array]:
    listed = [graphs(0)] if _is_function(graphs) else members(graphs)
    if not listed:
        raise InputError(f"{owner}: the list of graphs is empty.")
    return [as_matrix(graph, rule, _describe(owner, graphs, k)) for k, graph in enumerate(listed)]


def _checked_at(graphs: Any, rule: Rule, owner: str, check: Any, k: int) -> sparse.csr_array:
    what = _describe(owner, graphs, k)
    return check(as_matrix(graphs(k), rule, what), what)


def _function(graphs: Any, rule: Rule, owner: str, check: Any) -> Callable[[int], Any] | None:
    return (
        functools.partial(_checked_at, graphs, rule, owner, check) if _is_function(graphs) else None
    )


def team_sequence(graphs: Any, rule: Rule, team: str, push_sum: bool = False) -> WeightSequence:
    """A team's W(k): doubly stochastic or fit for push-sum, and connected over time.

    A function of k is read until its graphs connect the team; later rounds are checked in turn.
    """
    owner = f"{team}'s weights"
    matrices = _listed(graphs, rule, owner)
    agents, varying = matrices[0].shape[0], _is_function(graphs)
    _check_entries(matrices[0], _describe(owner, graphs, 0), (agents, agents))
    union = matrices[0]
    while varying and len(matrices) < _ROUNDS_TO_CONNECT and len(cut_off([union])):
        what = _describe(owner, graphs, len(matrices))
        matrices.append(as_matrix(graphs(len(matrices)), rule, what))
        _check_entries(matrices[-1], what, (agents, agents))
        union = union + matrices[-1]
    push_sum = push_sum or not all(map(_rows_sum_to_one, matrices))
    fixed = len(matrices) == 1 and not varying
    check = functools.partial(_team_matrix, agents=agents, push_sum=push_sum, fixed=fixed)
    matrices = [check(matrix, _describe(owner, graphs, k)) for k, matrix in enumerate(matrices)]
    names = None if varying else names_of(members(graphs)[0])
    if len(lost := cut_off(matrices)):
        listing = ", ".join(names[i] if names else str(i) for i in lost[:5])
        when = (
            f"in its first {_ROUNDS_TO_CONNECT} rounds" if varying else "even over all its rounds"
        )
        raise InputError(
            f"{team}'s graph is not connected, {when}: {len(lost)} of {agents} agents are cut off "
            f"({listing}{', …' if len(lost) > 5 else ''}). Every agent must reach every other."
        )
    function = _function(graphs, rule, owner, check)
    return WeightSequence(tuple(matrices), isinstance(graphs, Pool), function, push_sum, names)


def _no_graphs(graph: Any) -> sparse.csr_array:
    raise InputError("links between the teams are given as weight matrices, not as graphs.")


def cross_sequence(graphs: Any, team: str, shape: tuple[int, int]) -> WeightSequence:
    """What a team hears of its rivals, W₁₂(k). By default agent i hears the rival facing it."""
    if graphs is None:
        facing = np.arange(shape[0], dtype=np.int64) * shape[1] // shape[0]
        graphs = sparse.csr_array((np.ones(shape[0]), facing, np.arange(shape[0] + 1)), shape)
    owner = f"{team}'s weights on its rivals"
    check = functools.partial(_cross_matrix, shape=shape)
    matrices = _listed(graphs, _no_graphs, owner)
    matrices = [check(matrix, _describe(owner, graphs, k)) for k, matrix in enumerate(matrices)]
    function = _function(graphs, _no_graphs, owner, check)
    return WeightSequence(tuple(matrices), isinstance(graphs, Pool), function, within_team=False)


def _facing(team: int, weights: Callable[[int], sparse.csr_array], k: int) -> sparse.csr_array:
    matrix = weights(k)
    if len(deaf := np.flatnonzero(matrix.diagonal() <= 0)):
        raise InputError(
            f"agent {deaf[0]} of team {team + 1} has no link to its rival {deaf[0]} in graph {k}. "
            "With Private variables, each agent must hear the rival with its own index in every "
            f"round. Give cross{team + 1} a positive diagonal, or leave it out."
        )
    return matrix


def with_facing_links(sequence: WeightSequence, team: int) -> WeightSequence:
    """A team's weights on its rivals, checked for the links that private variables need."""
    check_facing(sequence.shape)
    for k in range(len(sequence.matrices)):
        _facing(team, sequence.matrices.__getitem__, k)
    function = sequence.function and functools.partial(_facing, team, sequence.function)
    return dataclasses.replace(sequence, function=function)
