import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jcg
from tests.problems import assert_close, normal, poisson

pytestmark = pytest.mark.usefixtures("x64")


def scattered(m, n, density, dtype="f8"):
    return scipy.sparse.random_array(
        (m, n), density=density, dtype=dtype, random_state=np.random.default_rng(0)
    )


def arrow(n):
    A = scipy.sparse.lil_array(scipy.sparse.eye_array(n) * n)
    A[0, 1:] = A[1:, 0] = 1
    return A.tocsr()


MATRICES = {
    "bands": poisson(7),
    "wide": scattered(30, 200, 0.2) + scipy.sparse.eye_array(30, 200, k=180),
    "tall": scattered(200, 30, 0.03, "c16") + scipy.sparse.eye_array(200, 30, k=-4),
    "full row": arrow(100),
    "repeats": scipy.sparse.coo_array(([1, 2, 3, 4], ([1, 0, 1, 1], [1, 0, 1, 0]))),
    "no entries": scipy.sparse.csr_array((4, 3)),
    "no rows": scipy.sparse.csr_array((0, 3)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_agrees_with_scipy(name):
    A = MATRICES[name]
    op, V, w = jcg.sparse_operator(A), normal(A.shape[1], 2), normal(A.shape[0])
    ours = jax.jit(
        lambda op: (
            op(V[:, 0]),
            op @ V,
            op.T @ w,
            op.diagonal(),
            op.todense(),
            op.values,
        )
    )(op)
    theirs = (A @ V[:, 0], A @ V, A.T @ w, A.diagonal(), A.toarray(), A.data)
    for got, want in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(got, want, atol=1e-12)


def test_product_can_be_transposed():
    A, v, w = MATRICES["wide"], normal(200), normal(30)
    transpose = jax.linear_transpose(jcg.sparse_operator(A), v)
    assert_close(jax.jit(transpose)(w), A.T @ w, 1e-12)


def test_memory_is_proportional_to_the_entries():
    A = arrow(20_000)
    assert sum(x.nbytes for x in jax.tree.leaves(jcg.sparse_operator(A))) < 20 * A.nnz


@pytest.mark.slow
def test_gradient_in_the_values():
    A = (poisson(5) + arrow(25)).tocoo()
    op, b = jcg.sparse_operator(A), normal(25)
    x, y = np.linalg.solve(A.toarray(), np.c_[b, np.ones(25)]).T
    expected = -y[A.row] * x[A.col]

    def loss(A):
        return jcg.cg(A, b, rtol=1e-12).x.sum()

    by_values = jax.jit(jax.grad(lambda v, op: loss(op.with_values(v))))(A.data, op)
    by_leaves = eqx.filter_grad(loss)(op)
    indices = jnp.asarray(np.c_[A.row, A.col])
    by_bcoo = jax.jit(jax.grad(lambda v: loss(BCOO((v, indices), shape=A.shape))))
    assert_close([by_values, by_leaves.values, by_bcoo(A.data)], 3 * [expected], 1e-9)
    # An optimiser's update must not fill in the padding.
    stepped = eqx.apply_updates(op, by_leaves)
    assert_close(stepped @ b, stepped.todense() @ b, 1e-12)


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["sorted", "shuffled", "padded", "bcsr"])
def test_traced_pattern(kind):
    dense = (poisson(6) @ poisson(6) + arrow(36)).toarray()
    A = (BCSR if kind == "bcsr" else BCOO).fromdense(dense)
    if kind == "shuffled":
        A = BCOO((A.data[::-1], A.indices[::-1]), shape=A.shape)
    if kind == "padded":
        A = BCOO.fromdense(dense, nse=A.nse + 9)
    x = jax.jit(lambda A: jcg.cg(A, np.ones(36), M=jcg.precond.jacobi(A)).x)(A)
    assert_close(x, np.linalg.solve(dense, np.ones(36)), 1e-6)
    assert_close(jcg.sparse_operator(A).todense(), dense, 0)


def test_batch_of_values():
    A = poisson(4)
    op = jcg.sparse_operator(A)
    solve = jax.vmap(lambda t: jcg.cg(op.with_values(t * op.values), np.ones(16)).x)
    exact = np.linalg.solve(A.toarray(), np.ones(16))
    assert_close(solve(np.array([1.0, 2.0])), np.stack([exact, exact / 2]), 1e-7)


def test_misuse():
    op = jcg.sparse_operator(poisson(3))
    with pytest.raises(ValueError, match="one for each stored entry"):
        op.with_values(np.ones(2))
    with pytest.raises(ValueError, match="multiplies arrays of shape"):
        op @ np.ones(2)
    with pytest.raises(TypeError, match="two-dimensional"):
        jcg.sparse_operator(np.ones(3))
    with pytest.raises(TypeError, match="pattern of matrix is traced"):
        jax.jit(jcg.sparse_operator)(BCOO.fromdense(np.eye(2)))


def test_values_of_a_dia_matrix_follow_its_data():
    data = np.arange(1.0, 17).reshape(4, 4)
    matrix = scipy.sparse.dia_array((data, [1, -2, 0, 7]), shape=(5, 4))
    A = jcg.sparse_operator(matrix)
    assert A.values.tolist() == [2, 3, 4, 5, 6, 7, 9, 10, 11, 12]
    assert_close(A.todense(), matrix.toarray(), 0)


@pytest.mark.parametrize("shape", [(200,), (200, 2)])
def test_a_nan_reaches_only_the_rows_that_use_it(shape):
    A, v = MATRICES["wide"], np.ones(shape)
    v[[0, -1]] = np.nan
    np.testing.assert_allclose(jcg.sparse_operator(A) @ v, A @ v)
