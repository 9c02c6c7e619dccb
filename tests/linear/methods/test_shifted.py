"""Many shifts, and the square roots that are made of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcg
from jcg import Status
from tests.problems import (
    ONES,
    RAMP,
    K,
    assert_close,
    conditioned,
    may_fail,
    neumann,
    normal,
    numpy_cg,
    with_spectrum,
)


def dense_path(A, b, shifts):
    return jnp.stack([jnp.linalg.solve(A + s * jnp.eye(len(b)), b) for s in shifts])


def power(A, exponent):
    values, Q = np.linalg.eigh(A.astype(np.result_type(A, "f8")))
    return (Q * values**exponent) @ Q.conj().T


def test_each_shift_has_the_iterates_of_cg(x64):
    A, b, shifts = conditioned(30, 50, dtype="c16"), normal(30), [3, -0.5, 0, 1e4]
    budget = {"rtol": 0, "max_steps": 6, "history": "iterates"}
    history = jcg.shifted_cg(A, b, shifts, **budget).history
    for k, shift in enumerate(shifts[:3]):
        truth = numpy_cg(A + shift * np.eye(30), b + 0j, np.eye(30), 6)
        ours = history.x[k, 1:], history.residual_norm[k, 1:]
        assert_close([*ours, history.alpha[k], history.beta[k]], list(truth), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [None, 1e-8])
def test_sixteen_shifts_cost_little_more_than_one(x64, rtol):
    A, b, products = conditioned(300, 1e3), normal(300), []

    def counting(v):
        jax.debug.callback(products.append, v[0])
        return A @ v

    def count(solution):
        jax.block_until_ready(solution), jax.effects_barrier()
        total = len(products)
        products.clear()
        return total

    shifts = np.geomspace(1e-2, 1e2, 16)
    alone = count(jcg.cg(lambda v: counting(v) + shifts[0] * v, b, rtol=rtol))
    solution = jcg.shifted_cg(counting, b, shifts, rtol=rtol)
    assert count(solution) <= 1.3 * alone
    assert_close(solution.x, dense_path(A, b, shifts), 1e-6)


@may_fail
def test_a_bad_shift_spoils_no_other():
    shifts = np.float32([-2, 0, np.nan, -0.4, 1e20])
    solution = jcg.shifted_cg(K, RAMP, shifts)
    bad = [Status.NEGATIVE_CURVATURE, 0, Status.NONFINITE, 0, 0]
    assert solution.status.tolist() == bad
    for k in (1, 3, 4):
        assert_close(solution.x[k], dense_path(K, RAMP, shifts[k : k + 1])[0], 1e-5)


@pytest.mark.slow
def test_derivatives_in_everything():
    args = K, RAMP, np.float32([0, 0.3, 5])

    def gradient(solve):
        return jax.grad(lambda *args: jnp.sin(solve(*args)).sum(), (0, 1, 2))(*args)

    ours = gradient(lambda *args: jcg.shifted_cg(*args).x)
    assert_close(ours, gradient(dense_path), 1e-4)


@pytest.mark.parametrize("shifts", [1.0, [], np.ones((2, 2)), [1j]])
def test_shifts_that_are_no_vector_of_reals(shifts):
    with pytest.raises(ValueError, match="shifts must be a vector"):
        jcg.shifted_cg(K, ONES, shifts)


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("inverse", [True, False])
def test_a_root_is_within_its_bound(x64, inverse, dtype):
    """The last b all but hides the least eigenvalue."""
    root = jax.jit(
        lambda A, b, rtol: jcg.sqrt_product(A, b, inverse=inverse, rtol=rtol)
    )
    eps = np.finfo(dtype).eps
    for values in (np.ones(60), 1e-9 * np.geomspace(1, 1e3, 60), np.r_[1e-2, 1:4:59j]):
        A, b = with_spectrum(values, dtype=dtype), normal(60, dtype=dtype)
        for v in (b, A @ A @ b / np.float32(values[-1] ** 2)):
            truth = power(A, 0.5 - inverse) @ v
            size = np.linalg.norm(truth)
            for rtol in (1e-1, 1e-3, eps**0.5):
                solution = root(A, v, rtol)
                assert (
                    solution.converged and solution.residual_norm <= 1.1 * rtol * size
                )
                error = np.linalg.norm(solution.x - truth)
                assert error <= solution.residual_norm + 20 * eps * size


@pytest.mark.slow
@pytest.mark.parametrize("inverse", [True, False])
def test_the_derivative_of_a_root(inverse):
    """b is an eigenvector, so it says nothing of the spectrum that a tangent meets."""
    A, dA = conditioned(20, 300), conditioned(20, 5, seed=1)
    b, db, h = np.linalg.eigh(A)[1][:, -1], normal(20), 1e-6
    ahead, behind = (power(A + t * dA, 0.5 - inverse) @ (b + t * db) for t in (h, -h))
    primals, tangents = jax.tree.map(jnp.float32, ((A, b), (dA, db)))
    x, tangent = jax.jvp(
        lambda A, b: jcg.sqrt_product(A, b, inverse=inverse).x, primals, tangents
    )
    assert_close((x, tangent), ((ahead + behind) / 2, (ahead - behind) / (2 * h)), 1e-4)


@pytest.mark.slow
@may_fail
@pytest.mark.slow
def test_the_derivative_of_a_root_in_a_small_jitter():
    t, b = np.linspace(0, 10, 100, dtype="f4"), normal(100, dtype="f4")
    A = np.exp(-((t[:, None] - t) ** 2) / 2) + 1e-4 * np.eye(100, dtype="f4")
    gradient = jax.grad(lambda s: b @ jcg.sqrt_product(A + s * jnp.eye(100), b).x)(0.0)
    values, vectors = np.linalg.eigh(A.astype("f8"))
    assert_close(gradient, (b @ vectors) ** 2 @ values**-0.5 / 2, 1e-2)


def test_a_root_of_a_matrix_that_was_drawn_with_seed_zero():
    J = jax.random.normal(jax.random.split(jax.random.key(0))[0], (1, 20))
    A = J.T @ J + 0.1 * jnp.eye(20)
    values, vectors = np.linalg.eigh(np.float64(A))
    expected = vectors @ (RAMP @ vectors / values**0.5)
    assert_close(jcg.sqrt_product(A, RAMP, inverse=True).x, expected, 1e-4)


@may_fail
def test_a_spectrum_that_cannot_be_found():
    """In each, b lies where A is definite."""
    singular = jcg.sqrt_product(neumann(20), RAMP - RAMP.mean(), inverse=True)
    assert not singular.converged and "multiple of the identity" in singular.message
    indefinite = jcg.sqrt_product(np.diag(np.r_[-1.0, 1:20]), np.r_[0, ONES[1:]])
    assert indefinite.status == Status.NEGATIVE_CURVATURE


def test_a_root_takes_no_preconditioner():
    with pytest.raises(ValueError, match="which root"):
        jcg.sqrt_product(K, ONES, M=K)
