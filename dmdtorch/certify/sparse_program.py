"""Sparse matrix games by HiGHS. Shifting the payoffs, as `linear_program` does, would fill them."""

import warnings

import numpy as np
from scipy import sparse

from dmdtorch.certify.linear_program import Mixtures, mixture_of, solved, ties
from dmdtorch.errors import DmdWarning

# Factors of this many entries take HiGHS minutes.
_MOST_FILL = 5e7


def _fill(costs: sparse.csr_array) -> float:
    """The entries of the matrix's envelope in a good order, within which its factors lie."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = sparse.block_array([[None, costs], [costs.T, None]], format="csr")
    places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    entries, first = graph.tocoo(), places.copy()
    np.minimum.at(first, entries.row, places[entries.col])
    return float((places - first).sum())


def _scaled(costs: sparse.csr_array) -> sparse.csr_array:
    """With a typical entry of 1, since HiGHS's tolerances are absolute."""
    return costs / np.median(abs(costs.data)) if costs.nnz else costs


def solution(costs: sparse.csr_array) -> Mixtures:
    """Optimal mixtures for the rows, which minimise, and for the columns."""
    rows, columns = costs.shape
    if (fill := _fill(costs)) > _MOST_FILL:
        warnings.warn(
            "an exact equilibrium needs the payoffs' factors, which are not sparse: they may take "
            f"{8e-9 * fill:,.1f} GB, and minutes or hours. solve(game, tol=…) needs no factors.",
            DmdWarning,
            stacklevel=2,
        )
    # The tolerances are absolute, so weights and multipliers are near 1 each, and not in sum.
    result = solved(
        np.r_[np.zeros(rows), columns],
        "highs-ipm",
        A_ub=sparse.hstack([_scaled(costs).T, -np.ones((columns, 1))]),
        b_ub=np.zeros(columns),
        A_eq=np.r_[np.ones(rows), 0][None],
        b_eq=[rows],
        bounds=[(0, None)] * rows + [(None, None)],
    )
    return mixture_of(result.x[:rows]), mixture_of(-result.ineqlin.marginals)


def is_only_optimum(costs: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> bool:
    """`linear_program.is_only_optimum`, by how far the cone reaches along a random line.

    A direction keeps the total and the cost of each played column, raises no other binding one,
    and takes from no unplayed row.
    """
    usable, binding = ties(costs, rows, columns)
    tied, count = _scaled(costs.tocsr()[usable]).T.tocsr(), int(usable.sum())
    kept = sparse.vstack([np.ones((1, count)), tied[columns > 0]])
    capped = tied[binding & (columns == 0)]
    cone = {
        "A_eq": kept,
        "b_eq": np.zeros(kept.shape[0]),
        "A_ub": capped,
        "b_ub": np.zeros(capped.shape[0]),
        "bounds": np.c_[-1.0 * (rows[usable] > 0), np.ones(count)],
    }
    line = np.random.default_rng(0).normal(size=count)
    # A best direction other than 0 has an entry of ±1.
    return all(abs(solved(sign * line, "highs-ipm", **cone).x).max() < 0.5 for sign in (1, -1))
