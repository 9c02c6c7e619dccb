"""Steepest descent, conjugate directions, oblique projections, and CG step by step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jcg
from jcg import Status
from tests.problems import (
    a_norm,
    assert_close,
    conditioned,
    may_fail,
    normal,
    numpy_cg,
    poisson,
)

pytestmark = pytest.mark.usefixtures("x64")


def optimum_on(A, b, D, x0):
    return x0 + D @ jnp.linalg.solve(D.conj().T @ A @ D, D.conj().T @ (b - A @ x0))


def test_steepest_descent_zigzags_at_its_rate():
    A, b = conditioned(12, 20), normal(12)
    x = jcg.steepest_descent(A, b, rtol=0, max_steps=30, history="iterates").history.x
    r = b - x @ A
    assert abs(np.sum(r[1:] * r[:-1], axis=1)).max() < 1e-13
    errors = np.array([a_norm(A, e) for e in x - np.linalg.solve(A, b)])
    assert (errors[1:] <= 19 / 21 * errors[:-1]).all()


@pytest.mark.slow
def test_steepest_descent_on_a_poisson_grid_grows_with_its_area():
    steps = [
        jcg.steepest_descent(poisson(n), np.ones(n * n)).steps for n in (9, 19, 39)
    ]
    np.testing.assert_allclose(np.divide(steps[1:], steps[:-1]), 4, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_conjugate_directions_are_optimal_on_their_span(dtype):
    A, D = conditioned(8, 100, dtype=dtype), normal(8, 8, seed=1, dtype=dtype)
    b, x0 = normal(2, 8, seed=2, dtype=dtype)
    solution = jcg.conjugate_directions(A, b, D, x0, history="iterates")
    assert solution.converged and solution.steps == 8
    best = [optimum_on(A, b, D[:, :k], x0) for k in range(1, 9)]
    assert_close(solution.history.x[1:9], np.array(best), 1e-10)


def test_fed_the_residuals_it_is_cg():
    A, b = conditioned(20, 30), normal(20)
    x, *_ = numpy_cg(A, b, np.eye(20), 6)
    residuals = np.vstack([b, b - x[:5] @ A]).T
    assert_close(
        jcg.conjugate_directions(A, b, residuals, history="iterates").history.x[1:],
        x,
        1e-10,
    )


@pytest.mark.sweep
@pytest.mark.parametrize("derivative", [jcg.Implicit(), jcg.Unrolled()])
def test_partial_and_dependent_set_with_its_derivative(derivative):
    def ours(A, b, D, x0):
        dependent = jnp.c_[D[:, :2], D[:, 0] - 2 * D[:, 1], 0 * b, D[:, 2]]
        options = {"derivative": derivative, "on_failure": "nan"}
        return jcg.conjugate_directions(A, b, dependent, x0, **options).x

    def gradient(solve):
        def loss(A, *rest):
            return jnp.sum(jnp.sin(solve(A + A.T, *rest)))

        args = conditioned(7, 10), normal(7), normal(7, 3, seed=1), normal(7, seed=2)
        return jax.jit(jax.value_and_grad(loss, (0, 1, 2, 3)))(*args)

    assert_close(gradient(ours), gradient(optimum_on), 1e-9)


def test_coordinate_descent():
    def path(A):
        options = {"conjugate": False, "rtol": 0, "max_steps": 2, "history": "iterates"}
        return jcg.conjugate_directions(
            np.array(A), np.zeros(2), np.eye(2), -np.ones(2), **options
        )

    aligned, skew = path([[8, 0], [0, 2]]), path([[8, -2], [-2, 2]])
    assert aligned.history.x[1:].tolist() == [[0, -1], [0, 0]] and aligned.converged
    assert (
        skew.history.x[1:].tolist() == [[-0.25, -1], [-0.25, -0.25]]
        and not skew.converged
    )


@may_fail
def test_directions_in_a_batch_of_pytrees():
    A, b = conditioned(5, 10), normal(5)

    def solve(A):
        tree = {"u": b[:2], "v": b[2:]}
        return jcg.conjugate_directions(A, tree, np.eye(5), conjugate=False)

    solution = jax.vmap(solve)(np.stack([A, -A, np.nan * A]))
    assert solution.status.tolist() == [0, Status.NEGATIVE_CURVATURE, Status.NONFINITE]
    assert_close(solution.x["v"][0], np.linalg.solve(A, b)[2:], 1e-6)
    with pytest.raises(ValueError, match="Each direction must have the same shape"):
        jcg.conjugate_directions(A, b, np.eye(4))


def test_gram_schmidt_is_the_cholesky_factorisation():
    A, U = conditioned(9, 1e4, dtype="c16"), normal(9, 4, dtype="c16")
    D, AD = jcg.gram_schmidt(A, np.c_[U, U[:, 0]])
    expected = U @ np.linalg.inv(np.linalg.cholesky(U.conj().T @ A @ U)).conj().T
    assert_close((D[:, :4], AD[:, :4]), (expected, A @ expected), 1e-10)
    assert not D[:, 4].any()


def test_a_cg_step_is_three_oblique_projections():
    A, M, b = conditioned(10, 50), conditioned(10, 3, seed=1), normal(10)
    history = jcg.cg(A, b, M=M, rtol=0, max_steps=5, history="iterates").history
    x, d = history.x, history.direction
    r = b - x @ A
    for k, length in enumerate([1, -3, 1e-9, 1e9]):
        project = jcg.oblique_projection(A, length * d[k])
        z = M @ r[k + 1]
        step = x[k] + project(r[k]), r[k] - A @ project(r[k]), z - project(A @ z)
        assert_close(step, (x[k + 1], r[k + 1], d[k + 1]), 1e-10)
    assert_close(jcg.oblique_projection(A, d.T)(b), x[5], 1e-10)


def test_stepping_by_hand():
    A, M, b = conditioned(10, 50), conditioned(10, 3, seed=1), normal(10)

    def run(A, b):
        def step(state, _):
            state = jcg.cg_step(A, state, M=M)
            return state, (state.x, state.residual_norm, state.alpha, state.beta)

        return lax.scan(step, jcg.cg_init(A, b), length=6)

    x, norms, alpha, beta = numpy_cg(A, b, M, 6)
    assert_close(run(A, 1e200 * b)[1], (1e200 * x, 1e200 * norms, alpha, beta), 1e-10)
    for matrix, rhs, status in [
        (-A, b, Status.NEGATIVE_CURVATURE),
        (A, 0 * b, Status.STAGNATED),
    ]:
        state, _ = run(matrix, rhs)
        assert state.status == status and state.steps == 0 and not state.x.any()
    # x is homogeneous in b, so its derivative along b is x itself.
    assert_close(jax.jvp(lambda b: run(A, b)[0].x, (b,), (b,))[1], x[-1], 1e-9)
