"""Softmax regression, whose loss is the same if one number is added to every bias."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jcg
from tests.problems import may_fail

pytestmark = may_fail

ROWS, FEATURES, CLASSES, PENALTY = 200, 10, 4, 3e-4


def data(seed):
    """Nearly separable classes and uneven features, so that H is ill-conditioned."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(ROWS, FEATURES))
    labels = np.argmax(X @ rng.normal(size=(FEATURES, CLASSES)), axis=1)
    X = np.c_[X * np.geomspace(0.3, 30, FEATURES) + 1, np.ones(ROWS)]
    return X.astype("f4"), np.eye(CLASSES, dtype="f4")[labels]


def loss(w, X, Y, penalty):
    misfit = -jnp.sum(Y * jax.nn.log_softmax(X @ w)) / ROWS
    return misfit + penalty * jnp.sum(w[:-1] ** 2)


def by_newton(X, Y):
    """In float64, the minimiser whose biases sum to 0, and its slope in the penalty."""
    X, w = X.astype("f8"), np.zeros((FEATURES + 1, CLASSES))
    penalised = np.repeat([2.0] * FEATURES + [0], CLASSES)
    for _ in range(30):
        p = scipy.special.softmax(X @ w, axis=1)
        g = np.ravel(X.T @ (p - Y)) / ROWS + PENALTY * penalised * w.ravel()
        spread = p[:, :, None] * (np.eye(CLASSES) - p[:, None])
        H = np.einsum("ni,nj,nkl->ikjl", X, X, spread, optimize=True)
        H = H.reshape(w.size, w.size) / ROWS + np.diag(PENALTY * penalised)
        H[-CLASSES:, -CLASSES:] += 1
        w -= np.linalg.solve(H, g).reshape(w.shape)
    assert abs(g).max() < 1e-12
    return w, -np.linalg.solve(H, penalised * w.ravel()).reshape(w.shape)


@pytest.mark.slow
def test_rounding_along_a_null_direction_is_not_followed():
    def size(penalty, X, Y):
        start, args = jnp.zeros((FEATURES + 1, CLASSES)), (X, Y, penalty)
        solution = jcg.nonlinear_cg(loss, start, args)
        return jnp.sum(solution.x[:-1] ** 2) / 2, solution

    fit = jax.jit(jax.grad(size, has_aux=True))
    for X, Y in map(data, range(40)):
        (gradient, solution), (w, slope) = fit(PENALTY, X, Y), by_newton(X, Y)
        assert solution.converged and solution.steps < 1000
        x = np.array(solution.x)
        drift = x[-1].mean()
        assert abs(drift) < 20
        x[-1] -= drift
        np.testing.assert_allclose(x, w, rtol=5e-3, atol=5e-3)
        assert gradient == pytest.approx(np.sum(w[:-1] * slope[:-1]), rel=1e-2)


@pytest.mark.slow
def test_a_gradient_that_depends_on_the_null_direction_is_nan():
    def first_bias(penalty):
        start = jnp.zeros((FEATURES + 1, CLASSES))
        return jcg.nonlinear_cg(loss, start, (*data(0), penalty)).x[-1, 0]

    assert jnp.isnan(jax.grad(first_bias)(PENALTY))
