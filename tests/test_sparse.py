import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
from scipy import sparse

from dmdtorch.errors import InputError
from dmdtorch.sparse import SparseMatrix, finite_csr, is_sparse

DENSE = torch.tensor([[0, 2, 0, -1], [0, 0, 0, 0], [3, 0, 0, 0.5]], dtype=torch.float64)


def layouts():
    for form in ("csr", "csc", "coo", "bsr", "lil", "dok", "dia"):
        yield sparse.coo_array(DENSE.numpy()).asformat(form)
        yield sparse.coo_matrix(DENSE.numpy()).asformat(form)
    with warnings.catch_warnings(action="ignore"):
        made = [DENSE.to_sparse(), DENSE.to_sparse(1), DENSE.bfloat16().to_sparse()]
        made += [DENSE.to_sparse_csr(), DENSE.to_sparse_csc()]
        made += [DENSE.to_sparse_bsr((1, 2)), DENSE.to_sparse_bsc((3, 2))]
    yield from made
    yield SparseMatrix.of("A", DENSE)


def test_every_layout_gives_the_same_arrays():
    for given in layouts():
        found = finite_csr("A", given)
        assert is_sparse(given)
        assert found.data.tolist() == [2, -1, 3, 0.5]
        assert (found.indices.tolist(), found.indptr.tolist()) == ([1, 3, 0, 3], [0, 2, 2, 4])


def test_the_copy_is_private_and_duplicates_add_up():
    given = sparse.csr_array(DENSE.numpy())
    finite_csr("A", given).data[:] = 0
    assert given.data.all()
    twice = ([0, 0], [1, 1])
    assert finite_csr("A", sparse.coo_array((np.int8([100, 100]), twice)))[0, 1] == 200
    assert finite_csr("A", sparse.coo_array(([True, True], twice)))[0, 1] == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (sparse.csr_array([[0, 0], [0, np.nan]]), "NaN or an infinity, at row 1, column 1"),
        (sparse.csr_array([[1j]]), "real numbers"),
        (torch.ones(2, 2, 2).to_sparse(), r"not \[rows, columns\]"),
        (sparse.csr_array(([1.0], [7], [0, 1]), (1, 2)), "not a valid sparse matrix"),
        (sparse.coo_array((10**13, 2)), "GB of memory"),
    ],
)
def test_bad_matrices_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        finite_csr("A", given)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_products_and_their_derivatives_match_dense_ones(dtype):
    generator = torch.Generator().manual_seed(0)
    cases = [
        (lambda a, v: a @ v, (4,)),
        (lambda a, v: a @ v, (5, 4, 2)),
        (lambda a, v: v @ a, (3,)),
        (lambda a, v: (v @ a).add_(1), (2, 3)),
        (lambda a, v: torch.mm(a.T, v), (3, 2)),
        (lambda a, v: torch.nn.functional.linear(a, v, v[:, 0]), (2, 4)),
    ]
    for product, shape in cases:
        points = torch.randn(2, *shape, generator=generator, dtype=dtype)

        def facts(matrix, product=product, points=points):
            def f(v):
                return product(matrix, v).sin().sum()

            return (
                product(matrix, points[0]),
                torch.vmap(torch.func.grad_and_value(f))(points),
                torch.func.hessian(f)(points[0]),
                torch.autograd.functional.hessian(f, points[0], vectorize=True),
            )

        ours = SparseMatrix.of("A", DENSE).to(dtype)
        torch.testing.assert_close(facts(ours), facts(DENSE.to(dtype)))


def test_a_used_or_empty_matrix_can_be_copied():
    for dense in (DENSE, 0 * DENSE):
        matrix, v = SparseMatrix.of("A", dense), torch.arange(4.0).double()
        assert (matrix @ v).equal(dense @ v)
        for twin in (copy.deepcopy(matrix), pickle.loads(pickle.dumps(matrix))):
            assert (twin @ v).equal(dense @ v)
