"""`least_squares` on columns of unlike lengths, as features in raw units have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jcg
from tests.problems import assert_close, may_fail, normal


@pytest.mark.slow
def test_a_polynomial_fit_heeds_its_short_columns():
    t = np.linspace(0, 100, 50)
    A, b = np.float32(np.vander(t, 4)), np.float32(np.cos(t / 40) + normal(50) / 100)
    true = np.linalg.lstsq(np.float64(A), np.float64(b))[0]
    np.testing.assert_allclose(jcg.least_squares(A, b).x, true, rtol=1e-3)


def exact_fit(A, b):
    """x, and the gradients of its sum in A and b, for independent columns."""
    A, lengths = np.float64(A), np.linalg.norm(A, axis=0)
    inverse = np.linalg.pinv(A / lengths) / lengths[:, None]
    x, y = inverse @ b, inverse.sum(0)
    return x, (np.outer(b - A @ x, inverse @ y) - np.outer(y, x), y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("A", "tolerance"),
    [
        (np.vander(np.arange(1990.0, 2025), 2), 1e-3),
        (np.vander(np.linspace(0, 1, 100), 7), 1e-2),
    ],
    ids=["a line through years", "a polynomial of degree 6"],
)
def test_an_ill_conditioned_regression_is_as_good_as_a_direct_one(A, tolerance):
    def total(A, b):
        x = jcg.least_squares(A, b, on_failure="nan").x
        return x.sum(), x

    A, fit = np.float32(A), jax.jit(jax.grad(total, (0, 1), has_aux=True))
    for seed in range(10):
        b = np.float32(
            np.sin(np.linspace(0, 6, len(A))) + normal(len(A), seed=seed) / 10
        )
        gradients, x = fit(A, b)
        for got, true in zip(
            *map(jax.tree.leaves, ((x, gradients), exact_fit(A, b))), strict=True
        ):
            assert np.linalg.norm(got - true) < tolerance * np.linalg.norm(true)


@pytest.mark.slow
def test_a_fit_at_the_limit_of_float32_is_right_or_flagged():
    t, solve = np.linspace(0, 1, 100), jax.jit(jcg.least_squares)
    A, converged = np.float32(np.vander(t, 8)), 0
    for seed in range(10):
        b = np.float32(np.sin(6 * t) + normal(100, seed=seed) / 10)
        fit, (true, _) = solve(A, b), exact_fit(A, b)
        error = np.linalg.norm(fit.x - true) / np.linalg.norm(true)
        assert error < min(3e-2, 10 * fit.error)
        assert error < 2e-2 or not fit.converged
        converged += fit.converged
    assert converged >= 7


@pytest.mark.sweep
@pytest.mark.parametrize("rtol", [1e-10, None])
@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_columns_are_scaled_only_if_that_keeps_the_least_norm(x64, convert, rtol):
    A = normal(400, 30) * np.geomspace(1, 100, 30)
    b, A[:, 3] = normal(400, seed=1), 0
    dependent = np.c_[A[:, :-1], 8 * A[:, 10]]
    fits = [jcg.least_squares(convert(B), b, rtol=rtol) for B in (A, dependent)]
    assert 2 * fits[0].steps < fits[1].steps
    for B, fit in zip((A, dependent), fits, strict=True):
        assert_close(fit.x, np.linalg.pinv(B, 1e-10) @ b, 1e-6)


def shortest_inverse(A):
    """The pseudo-inverse, found with unit columns so that none is lost to rounding."""
    lengths = np.linalg.norm(np.float64(A), axis=0)
    lengths[lengths == 0] = 1
    U, s, V = np.linalg.svd(A / lengths, full_matrices=False)
    rank = np.sum(s > 1e-10)
    inverse = (V[:rank].T / s[:rank]) @ U[:, :rank].T / lengths[:, None]
    null = np.linalg.qr(V[rank:].T / lengths[:, None])[0]
    return inverse - null @ (null.T @ inverse)


def designs(rng, m=120):
    """Eight features each. Some have an intercept and every level of a category."""
    raw = (rng.normal(size=(m, 8)) + 3) * 10 ** rng.uniform(-3, 6, 8)
    levels = np.c_[np.ones(m), np.eye(3)[rng.integers(3, size=m)]]
    yield from (raw, np.c_[levels, raw[:, :4]], np.c_[raw[:, :7], np.zeros(m)])


@pytest.mark.slow
@pytest.mark.parametrize("form", [lambda A: A, lambda A: lambda x: A @ x])
def test_raw_units_give_the_answer_and_the_gradients_of_pinv(form):
    def total(A, b):
        x = jcg.least_squares(form(A), b, like=jnp.zeros(8), on_failure="nan").x
        return x.sum(), x

    rng, fit = np.random.default_rng(0), jax.jit(jax.grad(total, (0, 1), has_aux=True))
    for A in (np.float32(A) for _ in range(10) for A in designs(rng)):
        P, b = shortest_inverse(A), rng.normal(size=len(A)).astype("f4")
        x, y = P @ b, P.sum(0)
        in_A = np.outer(b - A @ x, P @ y) - np.outer(y, x)
        in_A += np.outer(x @ P, 1 - y @ A)
        pairs = zip(jax.tree.leaves(fit(A, b)), (in_A, y, x), strict=True)
        for got, true in pairs:
            assert np.linalg.norm(got - true) < 2e-3 * np.linalg.norm(true)


@pytest.mark.slow
def test_ridge_on_raw_units_has_the_gradient_in_the_weights_of_its_rows():
    def total(solve, weights):
        return solve(weights[:, None] * A, weights * b).sum()

    A, b = next(designs(np.random.default_rng(1))), 10 * normal(120)
    A, b = np.float32(A), np.float32(b)
    got = jax.grad(total, 1)(
        lambda A, b: jcg.least_squares(A, b, damping=1.0).x, jnp.ones(120)
    )
    P = shortest_inverse(np.r_[A, np.eye(8)])[:, :120]
    assert_close(got, 2 * P.sum(0) * (b - A @ (P @ b)), 2e-3)


@pytest.mark.slow
@may_fail
def test_a_solution_that_may_not_be_the_shortest_is_reported():
    """Two long columns depend on each other, and so do three short ones."""
    A = np.round(8 * normal(60, 5)) * [1e7, 0, 1, 0, 1]
    A[:, 1], A[:, 3] = A[:, 0], 4 * A[:, 2]
    A, b = np.float32(A), np.float32(A @ [1e-7, 0, 1, 1, 1] + normal(60, seed=1))
    fit, true = jcg.least_squares(A, b), shortest_inverse(A) @ b
    assert fit.status == jcg.Status.STAGNATED and "scale the columns" in fit.message
    assert fit.error > np.linalg.norm(fit.x - true) / np.linalg.norm(true) / 10


@pytest.mark.slow
def test_dependent_columns_of_unlike_lengths_give_the_shortest_solution():
    solve = jax.jit(jcg.least_squares)
    for seed, unit in enumerate(2.0 ** np.arange(6, 17)):
        A = np.round(8 * normal(100, 6, seed=seed)) * [unit, 0, 1, 0, 1, 64]
        A[:, 1], A[:, 3] = A[:, 0], 4 * A[:, 2]
        b = np.float32(A @ [1 / unit, 0, 1, 1, 1, 0] + normal(100))
        fit = solve(np.float32(A), b)
        assert fit.converged
        assert_close(fit.x, shortest_inverse(A) @ b, 1e-3)


@pytest.mark.slow
def test_the_rounding_of_a_product_by_fft_is_not_taken_for_a_column():
    """The second half of x is out of the kernel's reach, except by rounding."""
    response = np.fft.rfft(np.r_[2.0, 1.0, np.zeros(30)]).astype("c8")

    def blur(x):
        return jnp.tile(jnp.fft.irfft(response * jnp.fft.rfft(x))[:16], 3)

    A, b = np.round(jax.jacobian(blur)(jnp.zeros(32))), normal(48, dtype="f4")
    fit = jcg.least_squares(blur, b, like=jnp.zeros(32), on_failure="nan")
    assert_close(fit.x, np.linalg.pinv(A) @ b, 1e-4)


@pytest.mark.slow
def test_a_damped_fit_does_not_wait_for_the_rank_of_an_ill_posed_matrix():
    t, calls = np.linspace(0, 1, 60), []
    A = np.float32(np.exp(-200 * (t[:, None] - t) ** 2) * np.geomspace(1, 1e-3, 60))
    b = normal(60, dtype="f4")

    def counted(x):
        jax.debug.callback(lambda: calls.append(None))
        return A @ x

    fit = jcg.least_squares(counted, b, damping=0.1, adjoint=lambda r: r @ A)
    jax.effects_barrier()
    assert_close(fit.x, np.linalg.solve(A.T @ A + np.eye(60) / 10, b @ A), 1e-4)
    assert len(calls) < 3 * fit.steps
