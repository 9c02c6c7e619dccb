"""Log-determinants, against dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcg
from jcg import Status
from tests.problems import ONES, RAMP, K, assert_close, conditioned, may_fail, normal

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 200)
POINTS = normal(150, 2, dtype="f4")
KERNEL = np.exp(-np.sum((POINTS[:, None] - POINTS) ** 2, -1))
NOISE = np.geomspace(0.01, 1, 150, dtype="f4")
SCALED = np.outer(NOISE, NOISE) * conditioned(150, 30, dtype="f4")
HERMITIAN = conditioned(60, 100, dtype="c8")

CASES = {
    "unequal noise": lambda: (
        KERNEL + np.diag(NOISE),
        {"M": jcg.precond.pivoted_cholesky(KERNEL, 20, shift=NOISE)},
    ),
    "no M": lambda: (KERNEL + 0.1 * np.eye(150), {}),
    "few probes": lambda: (KERNEL + 0.1 * np.eye(150), {"probes": 4}),
    "jacobi": lambda: (SCALED, {"M": jcg.precond.jacobi(SCALED)}),
    "complex": lambda: (
        HERMITIAN + np.eye(60),
        {"M": jcg.precond.nystrom(HERMITIAN, 20, key=KEY, shift=1.0)},
    ),
}


def truth(A):
    return np.linalg.slogdet(np.asarray(A, "c16"))[1]


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_two_standard_errors_cover_the_truth(name):
    A, options = CASES[name]()
    runs = jax.jit(jax.vmap(lambda key: jcg.logdet(A, key=key, **options)))(KEYS)
    assert runs.converged.all() and runs.x is None and runs.quadratic is None
    errors = runs.logdet - truth(A)
    assert 0.9 <= np.mean(abs(errors) <= 2 * runs.standard_error) <= 0.99
    assert abs(errors.mean()) <= 3 * errors.std() / len(KEYS) ** 0.5


@pytest.mark.slow
def test_an_exact_preconditioner_leaves_only_rounding():
    A = KERNEL + 0.01 * np.eye(150)
    M = jcg.precond.pivoted_cholesky(KERNEL, 150, shift=0.01)
    solution = jcg.logdet(A, key=KEY, M=M)
    assert abs(solution.logdet - truth(A)) <= 2 * solution.standard_error < 0.05


@pytest.mark.slow
def test_the_derivatives_show_no_bias():
    y = np.sin(POINTS.sum(1))

    def matrix(p):
        return KERNEL ** p[0] + p[1] * jnp.eye(150)

    def estimated(p, key):
        M = jcg.precond.pivoted_cholesky(KERNEL, 10, shift=0.2)
        solution = jcg.logdet(matrix(p), p[0] * y, key=key, M=M, probes=4)
        return jnp.stack([solution.logdet, solution.quadratic])

    def exact(p):
        quadratic = p[0] ** 2 * y @ jnp.linalg.solve(matrix(p), y)
        return jnp.stack([jnp.linalg.slogdet(matrix(p))[1], quadratic])

    p = np.float32([0.8, 0.2])
    for order in (jax.jacrev, jax.hessian):
        runs = jax.jit(jax.vmap(order(estimated), (None, 0)))(p, KEYS)
        logdet, quadratic = order(exact)(p)
        assert (abs(runs[:, 0].mean(0) - logdet) <= 3.5 * runs[:, 0].std(0) / 14).all()
        assert_close(runs[0, 1], quadratic, 1e-3)


def test_the_gradient_takes_no_solve():
    def loss(A):
        solution = jcg.logdet(A, ONES, key=KEY)
        return solution.logdet + solution.quadratic

    def loops(function):
        return jax.jit(function).lower(K).compile().as_text().count(" while(")

    assert loops(jax.value_and_grad(loss)) == loops(loss) > 0


@pytest.mark.slow
def test_stopping_early_shows():
    """With little noise, a loose tolerance on the residual says little of the bias."""
    A = KERNEL + 1e-3 * np.eye(150)
    M = jcg.precond.pivoted_cholesky(KERNEL, 10, shift=1e-3)
    run = jax.jit(lambda t, k: jcg.logdet(A, key=KEY, M=M, rtol=t, max_steps=k))
    statuses = set()
    for limits in [
        (0.5, 999),
        (0.1, 999),
        (1e-2, 999),
        (1e-3, 999),
        (1e-3, 3),
        (0.0, 9),
    ]:
        solution = run(*limits)
        statuses.add(Status(solution.status))
        assert abs(solution.logdet - truth(A)) <= 3 * solution.standard_error
        assert solution.converged or "too high" in solution.message
    assert statuses == {Status.CONVERGED, Status.MAX_STEPS}


@may_fail
def test_matrices_that_have_none():
    """b alone would converge on each."""
    b, run = np.r_[0, ONES[1:]], jax.jit(lambda A, b: jcg.logdet(A, b, key=KEY))
    indefinite = run(np.diag(np.r_[-1.0, 1:20]), b)
    assert indefinite.status == Status.NEGATIVE_CURVATURE
    assert np.isnan(indefinite.logdet)
    assert not run(np.diag(np.r_[0.0, 1:20]), b).converged
    assert "symmetric" in run(K + 0.02 * np.eye(20, k=1), b).message


@pytest.mark.slow
def test_any_scale_and_a_function():
    for scale in np.float32([1e-25, 1e25]):
        A = scale * K
        solution = jcg.logdet(
            lambda v, A=A: {"u": A @ v["u"]}, like={"u": RAMP}, key=KEY, probes=64
        )
        assert abs(solution.logdet - truth(A)) <= 3 * solution.standard_error < 2


def test_misuse():
    with pytest.raises(TypeError, match="pivoted_cholesky, or leave M out"):
        jcg.logdet(K, key=KEY, M=lambda v: v)
    with pytest.raises(TypeError, match="like=b"):
        jcg.logdet(lambda v: v, key=KEY)
    with pytest.raises(ValueError, match="one vector of 20"):
        jcg.logdet(K, np.ones((20, 2)), key=KEY)
    with pytest.raises(ValueError, match="probes must be a positive"):
        jcg.logdet(K, key=KEY, probes=0)
