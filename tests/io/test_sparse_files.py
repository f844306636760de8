import numpy as np
import pytest
import scipy.io
from scipy import sparse

import dmdtorch as dmd
from dmdtorch.errors import InputError
from dmdtorch.io.readers import read_payoffs, read_table
from dmdtorch.problem.sparse_payoffs import matrices_of

# As a table it would take 20 GB.
LARGE = sparse.coo_array(([2.0, -3.0, 0.5], ([0, 7, 49_999], [49_998, 7, 1])), (50_000, 49_999))


def saved(path, matrix):
    if path.suffix == ".npz":
        sparse.save_npz(path, matrix)
    elif path.suffix == ".mtx":
        scipy.io.mmwrite(path, matrix, field="pattern" if matrix.dtype == bool else None)
    else:
        scipy.io.savemat(path, {"A": matrix}, do_compression=True)
    return path


def held(game, team=0):
    return [own.scipy() for own in matrices_of(game.splits[team].objective)]


@pytest.mark.parametrize("name", ["a.npz", "a.mtx", "a.mat"])
@pytest.mark.parametrize("matrix", [LARGE, LARGE.tocsc().astype(bool)], ids=["real", "logical"])
def test_a_sparse_file_stays_sparse(name, matrix, tmp_path):
    game = dmd.io.load_matrix(path := saved(tmp_path / name, matrix))
    assert not (held(game)[0] != matrix).nnz
    assert "sparse, with 3 entries" in game.readings[0]
    for reader in (read_payoffs, read_table):
        with pytest.raises(InputError, match=r"too large.*dense"):
            reader(path)


def test_stacks_hold_one_matrix_for_each_agent(tmp_path):
    cells = np.empty(2, object)
    cells[:] = [0.5 * LARGE, 1.5 * LARGE]
    scipy.io.savemat(tmp_path / "a.mat", {"team1": cells, "team2": cells[::-1]})
    game = dmd.io.load_matrix(tmp_path / "a.mat")
    assert [[own[7, 7] for own in held(game, t)] for t in (0, 1)] == [[-1.5, -4.5], [-4.5, -1.5]]
    scipy.io.savemat(tmp_path / "b.mat", {"team1": LARGE, "team2": cells})
    assert [own[7, 7] for own in held(dmd.io.load_matrix(tmp_path / "b.mat"))] == [-3, -3]
    stack = np.arange(12.0).reshape(2, 3, 2) % 5
    game = dmd.io.load_matrix(saved(tmp_path / "a.npz", sparse.coo_array(stack)))
    assert np.array_equal([own.toarray() for own in held(game)], stack)


def test_bad_sparse_files_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"entry \[0, 49998\] is inf"):
        dmd.io.load_matrix(saved(tmp_path / "a.mtx", LARGE * np.inf))
    np.savez(tmp_path / "a.npz", format="csr", shape=[1, 2], data=[1], indices=[9], indptr=[0, 1])
    with pytest.raises(InputError, match="damaged"):
        dmd.io.load_matrix(tmp_path / "a.npz")
