"""Every preconditioner is positive definite, helps, and refuses what it cannot take."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jcg
from benchmarks.data import read_matrix
from jcg import precond
from tests.precond.dense import as_matrix, assert_definite
from tests.problems import (
    K,
    assert_close,
    conditioned,
    needs_data,
    normal,
    poisson,
    with_spectrum,
)

pytestmark = pytest.mark.usefixtures("x64")

KEY = jax.random.key(0)
BUILDERS = {
    "block_jacobi": lambda A: precond.block_jacobi(A, 7),
    "fsai": lambda A: precond.fsai(A, max_row=5),
    "nystrom": lambda A: precond.nystrom(A, 6, key=KEY),
    "pivoted_cholesky": lambda A: precond.pivoted_cholesky(A, 6),
    "chebyshev": precond.chebyshev,
    "remember": lambda A: precond.remember(normal(20, 3), A @ normal(20, 3)),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", BUILDERS)
def test_hermitian_definite_and_built_under_jit_and_vmap(name):
    A, b = conditioned(20, 100, dtype="c16"), normal(20, dtype="c16")

    def solve(A):
        M = BUILDERS[name](A)
        tree = jcg.cg(A, {"u": b[:5], "v": b[5:]}, M=M, rtol=1e-10)
        return tree, jax.vmap(lambda v: M(v), 1, 1)(np.eye(20, dtype="c16"))

    solution, M = jax.jit(jax.vmap(solve))(np.stack([A, -A]))
    assert_definite(M[0])
    assert_close(solution.x["v"][0], np.linalg.solve(A, b)[5:], 1e-8)
    assert solution.status.tolist() == [0, jcg.Status.INDEFINITE_PRECONDITIONER]


@pytest.mark.parametrize("build", [*BUILDERS.values(), precond.multigrid])
def test_negative_matrix_is_an_error(build):
    with pytest.raises(ValueError, match="positive"):
        jcg.cg(-K, np.ones(20), M=build(-K))


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, BCOO.fromdense])
def test_block_jacobi_inverts_the_blocks(kind):
    A = conditioned(20, 100)
    same_block = np.arange(20)[:, None] // 7 == np.arange(20) // 7
    M = as_matrix(precond.block_jacobi(kind(A), 7), 20)
    assert_close(M, np.linalg.inv(A * same_block), 1e-10)


def test_fsai_meets_its_definition():
    """G A is zero on the strictly lower pattern, and G A G' has a unit diagonal."""
    A = (poisson(5) @ poisson(5)).toarray() * np.exp(
        0.3j * np.subtract.outer(*2 * [range(25)])
    )
    op = jcg.sparse_operator(A)
    G = jax.jit(lambda op, v: precond.fsai(op.with_values(v)).G.todense())(
        op, op.values
    )
    assert abs((G @ A)[np.tril(A, -1) != 0]).max() < 1e-12
    assert not G[np.tril(A) == 0].any()
    assert_close(np.diag(G @ A @ G.conj().T), 1.0, 1e-12)


def test_fsai_keeps_the_strongest_of_a_long_row():
    A = scipy.sparse.lil_array(3000 * scipy.sparse.eye_array(3000))
    A[-1, :-1] = A[:-1, -1] = 1e-3
    A[-1, 7] = A[7, -1] = 100
    G = precond.fsai(A, max_row=2).G
    assert G.columns[G.rows == 2999].tolist() == [7, 2999]


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", ["bcsstk14", "mhd1280b"])
def test_fsai_beats_jacobi_on_real_matrices(name):
    A = read_matrix(name)
    b = A @ normal(A.shape[0])
    fsai, jacobi = (
        jcg.cg(A, b, M=f(A), rtol=1e-8) for f in (precond.fsai, precond.jacobi)
    )
    assert fsai.steps < jacobi.steps / 1.5


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_low_rank_removes_a_low_rank_part(dtype):
    A = with_spectrum(np.r_[np.geomspace(1e3, 10, 5), np.zeros(45)], dtype=dtype)
    b = normal(50, dtype=dtype)
    for M in (
        precond.nystrom(lambda v: A @ v, 8, key=KEY, shift=0.5, like=b),
        precond.pivoted_cholesky(A, 8, shift=0.5),
        precond.pivoted_cholesky(scipy.sparse.csr_array(A), 8, shift=0.5),
    ):
        solution = jcg.cg(A + 0.5 * np.eye(50, dtype=dtype), b, M=M, rtol=1e-3)
        assert solution.steps <= 2 and M(b).dtype == dtype


@pytest.mark.parametrize("name", ["nystrom", "pivoted_cholesky"])
def test_low_rank_stays_definite_in_float32(name):
    """Whatever the scale, the decay and the rank of A, and with no shift to help."""
    spectra = [np.geomspace(1, low, 20) for low in (1, 1e-3, 1e-6, 1e-30)]
    spectra += [np.r_[np.ones(k), np.zeros(20 - k)] for k in (1, 6)]
    matrices = [s * with_spectrum(x) for x in spectra for s in (1e-25, 1, 1e25)]

    def dense(A):
        return jax.vmap(BUILDERS[name](A).__call__)(np.eye(20, dtype="f4"))

    for M in jax.jit(jax.vmap(dense))(np.array(matrices, "f4")):
        assert np.linalg.eigvalsh(np.asarray(M, "f8")).min() > 0


@pytest.mark.parametrize("n", [3, 400])
def test_the_default_rank_suits_a_kernel(n):
    t, b = np.linspace(0, 20, n), normal(n)
    kernel = np.exp(-((t[:, None] - t) ** 2))
    A, key = kernel + 0.1 * np.eye(n), jax.random.key(0)
    for M in (
        jcg.precond.pivoted_cholesky(kernel, shift=0.1),
        jcg.precond.nystrom(kernel, key=key, shift=0.1),
        jcg.precond.nystrom(lambda v: kernel @ v, key=key, shift=0.1, like=b),
    ):
        solution = jcg.cg(A, b, M=M, rtol=1e-4)
        assert_close(solution.x, np.linalg.solve(A, b), 1e-3)
        assert solution.steps <= 4


def test_nystrom_does_not_take_rounding_for_negative_curvature():
    x = normal(500, dtype="f4")
    flat = np.exp(-((x[:, None] - x) ** 2) / 3000)
    for seed in range(5):
        M = precond.nystrom(flat, 200, key=jax.random.key(seed), shift=1.0)
        assert jcg.cg(flat + np.eye(500, dtype="f4"), x, M=M, rtol=1e-3).steps <= 2


def test_chebyshev_is_the_chebyshev_polynomial():
    spectrum = np.linspace(1, 9, 30)
    M = precond.chebyshev(np.diag(spectrum), 4, bounds=(1, 9))
    T = np.polynomial.Chebyshev.basis(5)
    assert_close(1 - M(spectrum), T((5 - spectrum) / 4) / T(5 / 4), 1e-10)
    assert_definite(
        as_matrix(precond.chebyshev(np.diag(spectrum), 3, bounds=(1, 2)), 30)
    )


@pytest.mark.parametrize("spectrum", [np.full(3, 2.0), np.geomspace(1e-3, 7, 500)])
def test_chebyshev_covers_the_spectrum_of_a_function(spectrum):
    like = {"u": spectrum}
    M = precond.chebyshev(lambda v: {"u": spectrum * v["u"]}, like=like)
    assert spectrum.max() <= M.centre + M.radius <= 1.3 * spectrum.max()
    assert (eqx.filter_jit(M)(like)["u"] > 0).all()


def test_remember_is_the_block_bfgs_update():
    A, M = conditioned(12, 50, 0, "c16"), conditioned(12, 3, 1, "c16")
    D = normal(12, 3, dtype="c16")
    P = D @ np.linalg.solve(D.conj().T @ A @ D, D.conj().T)
    expected = P + (np.eye(12) - P @ A) @ M @ (np.eye(12) - A @ P)
    redundant = np.c_[D, D[:, 0] - D[:, 1]]
    updated = as_matrix(
        precond.remember(redundant, A @ redundant, lambda v: M @ v), 12, "c16"
    )
    assert_close((updated, updated @ A @ D), (expected, D), 1e-10)
    assert_definite(updated)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "build",
    [
        precond.jacobi,
        precond.fsai,
        precond.multigrid,
        lambda A: precond.block_jacobi(A, 2),
        lambda A: precond.pivoted_cholesky(A, 2),
    ],
)
def test_an_empty_row_is_a_masked_unknown(build):
    A = scipy.sparse.diags_array([2.0, 0, 4]).tocsr()
    assert_close(jcg.cg(A, np.array([2.0, 0, 4]), M=build(A)).x, np.r_[1, 0, 1], 1e-9)


SADDLE = np.array([[2.0, 1, 0], [1, 0, 0], [0, 0, 4]])


@pytest.mark.parametrize(
    "build", [precond.fsai, precond.multigrid, lambda A: precond.pivoted_cholesky(A, 2)]
)
def test_a_zero_on_the_diagonal_of_any_other_row_is_refused(build):
    with pytest.raises(ValueError, match="positive"):
        build(SADDLE)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "build", [precond.jacobi, lambda A: precond.block_jacobi(A, 2)]
)
def test_jacobi_takes_a_saddle_point(build):
    solution = jcg.gmres(SADDLE, np.array([3.0, 1, 4]), M=build(SADDLE))
    assert_close(solution.x, np.ones(3), 1e-9)


@pytest.mark.slow
def test_nystrom_of_a_function_that_is_linear_over_the_reals():
    U, b = normal(30, 3, dtype="c16"), normal(30, dtype="c16")

    def K(v):
        return 100 * U @ (U.conj().T @ v).real

    M = precond.nystrom(K, 3, key=KEY, shift=1.0, like=b)
    solution = jcg.cg(lambda v: K(v) + v, b, M=M, rtol=1e-8)
    assert solution.steps <= 2
    assert_close(K(solution.x) + solution.x, b, 1e-7)


@pytest.mark.slow
def test_an_operator_that_knows_its_shapes_needs_no_example():
    J, params = normal(4, 20), {"w": normal(20)}
    A = jcg.optim.gauss_newton(lambda p: J @ p["w"], lambda y: y @ y / 2, params)
    M = precond.nystrom(A, 6, key=KEY, shift=0.1)
    assert jcg.cg(J.T @ J + 0.1 * np.eye(20), params, M=M, rtol=1e-6).steps <= 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: precond.fsai(abs), "needs the entries"),
        (lambda: precond.block_jacobi(abs, 2), "needs the entries"),
        (lambda: precond.pivoted_cholesky(abs, 2), "needs the entries"),
        (lambda: precond.nystrom(abs, 2, key=KEY), "like=b"),
        (lambda: precond.chebyshev(abs), "like=b"),
        (lambda: precond.nystrom(K, 21, key=KEY), "no greater than the size of A, 20"),
        (lambda: precond.pivoted_cholesky(K, 21), "no greater than"),
        (lambda: precond.pivoted_cholesky(K, 2, shift=-1), "shift must be zero or"),
        (lambda: precond.block_jacobi(K, 0), "size must be a positive integer"),
        (lambda: precond.remember(K[:, :2], K[:, :3]), "same shapes"),
        (lambda: precond.remember(K[:2], K[:2]), "one column for each direction"),
    ],
)
def test_misuse(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
