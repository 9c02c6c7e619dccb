"""A sparse matrix that is given to a solver: by blocks, by columns and under vmap."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jcg
from jcg._core.operators.sparse_repeated import repeated_product
from tests.problems import assert_close, normal, poisson

pytestmark = pytest.mark.usefixtures("x64")


def elastic(nodes=47, unknowns=3):
    """Dense blocks between nodes that are near each other, in a shuffled order."""
    points = np.random.default_rng(0).random(nodes)
    near = np.kron(abs(points[:, None] - points) < 0.2, np.ones((unknowns, unknowns)))
    A = near * normal(*near.shape)
    return scipy.sparse.csr_array(A + A.T + 40 * np.eye(len(A)))


def with_repeats(A):
    A = A.tocoo()
    entries = np.r_[A.data, 1.0], (np.r_[A.row, 0], np.r_[A.col, 0])
    return scipy.sparse.coo_array(entries)


MATRICES = {
    "blocks": elastic(),
    "single blocks": elastic(21, 8).astype("f4"),
    "repeats": with_repeats(elastic()),
    "complex": elastic() * (1 + 1j),
    "bands": poisson(9),
    "bands and more": poisson(12)
    + scipy.sparse.random_array((144, 144), random_state=np.random.default_rng(0)),
    "empty rows": scipy.sparse.coo_array(([1.0, 2, 3], ([5, 5, 5], [0, 3, 8])), (9, 9)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_products_agree_with_scipy(name):
    A = MATRICES[name]
    V = normal(2, 3, A.shape[0]).astype(A.dtype)

    @jax.jit
    def products(op):
        multiply = repeated_product(op)
        nested = jax.vmap(jax.vmap(multiply))(V)
        return (
            multiply(V[0, 0]),
            multiply(V[0].T).T,
            nested,
            jax.vmap(multiply)(V.mT).mT,
        )

    truth = V @ A.toarray().T
    expected = truth[0, 0], truth[0], truth, truth
    limit = 100 * np.finfo(A.dtype).eps
    assert_close(products(jcg.sparse_operator(A)), expected, limit)


def test_blocks_need_no_hidden_transfer():
    args = jcg.sparse_operator(elastic(50)), jax.device_put(np.ones(150))
    with jax.transfer_guard("disallow"):
        product = jax.jit(lambda op, v: repeated_product(op)(v))(*args)
    assert_close(product, elastic(50).sum(1), 1e-12)


def test_blocks_are_for_the_cpu_and_for_matrices_that_have_them():
    def has_blocks(name, platform):
        op = jcg.sparse_operator(MATRICES[name])
        multiply = jax.jit(lambda op, v: repeated_product(op)(v))
        exported = jax.export.export(multiply, platforms=[platform])
        text = exported(op, np.ones(op.shape[0])).mlir_module()
        return any(
            "multiply" in line and "x4xf64" in line for line in text.splitlines()
        )

    assert has_blocks("blocks", "cpu")
    assert not has_blocks("blocks", "cuda") and not has_blocks("bands and more", "cpu")


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jcg.Implicit(), jcg.Unrolled()])
def test_gradient_of_a_batch_in_the_values(derivative):
    A = elastic().tocoo()
    op, b = jcg.sparse_operator(A), normal(5, 141)

    def loss(values):
        options = {"rtol": 1e-12, "max_steps": 60, "derivative": derivative}
        return jax.vmap(lambda b: jcg.cg(op.with_values(values), b, **options).x)(
            b
        ).sum()

    x, y = np.linalg.solve(A.toarray(), np.c_[b.sum(0), np.ones(141)]).T
    assert_close(jax.jit(jax.grad(loss))(A.data), -y[A.row] * x[A.col], 1e-8)


@pytest.mark.slow
def test_batch_of_values_with_blocks():
    A = elastic()
    op, scales = jcg.sparse_operator(A), np.array([1.0, 2.0, 4.0])
    solve = jax.vmap(lambda t: jcg.cg(op.with_values(t * op.values), np.ones(141)).x)
    exact = np.linalg.solve(A.toarray(), np.ones(141))
    assert_close(solve(scales), exact / scales[:, None], 1e-8)
