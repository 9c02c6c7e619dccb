"""Block CG, against dense solves and against CG."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcg
from jcg import Status
from tests.problems import (
    K,
    a_norm,
    assert_close,
    conditioned,
    may_fail,
    neumann,
    normal,
    numpy_cg,
    with_spectrum,
)


def assert_columns(A, B, X, tolerance):
    for x, truth in zip(X.T, np.linalg.solve(A.astype("c16"), B).T, strict=True):
        assert_close(x, truth, tolerance)


@pytest.mark.slow
def test_one_column_is_cg(x64):
    A, b, M = conditioned(30, 50), normal(30), conditioned(30, 3, seed=1)
    budget = {"rtol": 0, "max_steps": 8, "history": "iterates"}
    history = jcg.block_cg(A, b[:, None], M=M, **budget).history
    x, _, alpha, beta = numpy_cg(A, b, M, 8)
    got = history.x[1:], history.alpha, history.beta
    assert_close([leaf[..., 0] for leaf in got], [x, alpha, beta], 1e-10)


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_it_ends_early_and_is_never_behind_cg(x64, dtype):
    A, B = conditioned(30, 100, dtype=dtype), normal(30, 4, dtype=dtype)
    solution = jcg.block_cg(A, B, rtol=1e-7, history="iterates", max_steps=20)
    assert solution.converged.all() and (solution.steps == 8).all()
    for k, b in enumerate(B.T):
        x, alone = np.linalg.solve(A, b), next(numpy_cg(A, b, np.eye(30), 8))
        for ours, theirs in zip(solution.history.x[1:9, :, k], alone, strict=True):
            assert a_norm(A, ours - x) <= a_norm(A, theirs - x)


@pytest.mark.optimised
def test_awkward_columns():
    A, (u, v, w) = conditioned(120, 500, dtype="f4"), normal(3, 120, dtype="f4")
    top = np.linalg.eigh(A)[1][:, -1]
    B = np.stack([u, 0 * u, u, 1e12 * v, u - 2 * v, 1e-12 * w, u + 1e-4 * w, top], 1)
    solution = jcg.block_cg(A, B)
    assert solution.converged.all() and solution.steps[1] == 0
    assert solution.steps.max() < jcg.cg(A, u).steps
    assert_columns(A, B, solution.x, 5e-5)

    B[7, 2] = np.nan
    with pytest.warns(jcg.ConvergenceWarning, match="Number 2 failed: NONFINITE"):
        spoilt = jcg.block_cg(A, B)
    assert spoilt.converged.sum() == 7 and np.isnan(spoilt.x[:, 2]).all()
    assert_columns(A, np.delete(B, 2, 1), np.delete(spoilt.x, 2, 1), 5e-5)


@pytest.mark.slow
def test_more_columns_than_rows():
    B = normal(20, 50, dtype="f4")
    solution = jcg.block_cg(K, B)
    assert solution.converged.all() and solution.steps.max() <= 3
    assert_columns(K, B, solution.x, 1e-5)


@pytest.mark.slow
def test_rows_of_very_different_size_with_a_preconditioner():
    scale = np.geomspace(1, 1e6, 100)
    A = (scale[:, None] * conditioned(100, 100) * scale).astype("f4")
    B = (scale[:, None] * normal(100, 8)).astype("f4")
    solution = jcg.block_cg(A, B, M=(M := jcg.precond.jacobi(A)))
    assert solution.converged.all()
    assert 2 * solution.steps.mean() < jcg.cg(A, B[:, 0], M=M).steps
    assert_columns(A, B, solution.x, 1e-4)


@pytest.mark.slow
def test_a_tolerance_for_each_column():
    A, B = conditioned(200, 100, dtype="f4"), normal(200, 3, dtype="f4")
    rtol = np.float32([1e-1, 1e-3, 1e-5])
    solution = jcg.block_cg(A, B, rtol=rtol)
    left = np.linalg.norm(B - A @ solution.x, axis=0) / np.linalg.norm(B, axis=0)
    assert (rtol / 5 < left).all() and (left < 1.05 * rtol).all()


@pytest.mark.slow
@may_fail
def test_an_operator_that_is_not_definite_is_named():
    signs, B = np.diag(np.r_[-1, 1:20]).astype("f4"), normal(20, 3, dtype="f4")
    run = jax.jit(lambda A, M: jcg.block_cg(A, B, M=M).status)
    assert (run(signs, K) == Status.NEGATIVE_CURVATURE).all()
    assert (run(K, signs) == Status.INDEFINITE_PRECONDITIONER).all()


@pytest.mark.slow
def test_a_singular_matrix():
    A = neumann(40)
    B = A @ normal(40, 5, dtype="f4")
    solution = jcg.block_cg(A, B)
    assert solution.converged.all()
    x = solution.x - solution.x.mean(0)
    assert_close(x, np.linalg.pinv(A.astype("f8"), 1e-10) @ B, 1e-3)


@pytest.mark.slow
def test_the_adjoint_is_a_block_solve():
    A, steps = with_spectrum(np.geomspace(1, 300, 64), dtype="f4"), []
    B, weights = normal(2, 64, 16, dtype="f4")
    derivative = jcg.Implicit(report=lambda status, count, norm: steps.append(count))

    def gradient(solve):
        return jax.grad(lambda A, B: jnp.vdot(weights, solve(A, B)), (0, 1))(A, B)

    ours = gradient(lambda A, B: jcg.block_cg(A, B, derivative=derivative).x)
    assert_close(ours, gradient(jnp.linalg.solve), 1e-4)
    jax.effects_barrier()
    assert len(steps) == 16 and 3 * max(steps) < jcg.cg(A, weights[:, 0]).steps


@pytest.mark.slow
def test_a_pytree_of_columns_in_a_batch():
    B = {"u": normal(3, 4, 5, dtype="f4"), "v": normal(8, 5, dtype="f4")}
    solution = jax.vmap(lambda t: jcg.block_cg(t * K, B))(np.float32([1, 2]))
    assert solution.status.shape == (2, 5) and solution.converged.all()
    truth = np.linalg.solve(2 * K, np.vstack([B["u"].reshape(12, 5), B["v"]]))
    assert_close(solution.x["v"][1], truth[12:], 1e-5)


def test_shapes_that_do_not_fit():
    B = np.ones((20, 3))
    for arguments, message in [
        ({"B": B[:, 0]}, "For one vector"),
        ({"B": B[:, :0]}, "one or more columns"),
        ({"B": (B, B[:, :2])}, "along the last axis"),
        ({"B": B.T}, "A is 20×20"),
        ({"B": B, "X0": B[:, :2]}, "X0 must have 3 columns"),
        ({"B": B, "rtol": np.ones(2)}, r"shape \(3,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            jcg.block_cg(K, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("preconditioned", [False, True])
def test_residuals_that_soon_become_dependent(preconditioned):
    """As for the predictive variances at points that are close together."""
    t = np.sort(np.random.default_rng(0).uniform(0, 10, 120))
    kernel = np.exp(-abs(t[:, None] - t), dtype="f4")
    A, B = kernel + 1e-4 * np.eye(120, dtype="f4"), kernel[:, 40:48]
    M = jcg.precond.pivoted_cholesky(kernel, 5, shift=1e-4) if preconditioned else None
    alone = jax.vmap(lambda b: jcg.cg(A, b, M=M), 1)(B)
    steps = jcg.block_cg(A, B, M=M).steps
    # Rounding decides which columns need a second cycle, and so decides the maximum.
    assert steps.mean() < alone.steps.mean() / 2 and (steps < alone.steps).all()
