"""Unknowns in unlike units, and Hessians that are nearly singular."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jcg
from jcg._nonlinear.equilibration import equilibrate
from tests.problems import may_fail

pytestmark = may_fail


def test_rows_of_like_norms_are_not_scaled():
    def laplacian(v):
        u = jnp.pad(v[0], 1)
        return [4 * v[0] - u[2:, 1:-1] - u[:-2, 1:-1] - u[1:-1, 2:] - u[1:-1, :-2]]

    [scale] = jax.jit(lambda x: equilibrate(laplacian, [x], None))(jnp.ones((64, 64)))
    assert (scale == 1).all()


def test_a_hypergradient_with_one_feature_in_other_units():
    i = np.arange(100)
    X = np.c_[5e5 * (1.5 + np.sin(i)), np.cos(2 * i), np.sin(3 * i), np.cos(5 * i)]
    labels = np.sign(np.cos(2 * i) - np.sin(3 * i) + np.sin(7 * i))
    X = (labels[:, None] * X).astype("f4")

    def size(penalty):
        def loss(w):
            return jnp.sum(jax.nn.softplus(-X @ w)) + penalty * w @ w / 2

        return jnp.sum(jcg.nonlinear_cg(loss, jnp.zeros(4)).x ** 2)

    assert jax.grad(size)(10.0) == pytest.approx(-0.15936, rel=1e-4)


@pytest.mark.slow
def test_a_non_negative_fit_whose_columns_span_five_decades():
    def prediction(y, A, row):
        def loss(x):
            return jnp.sum((A @ x - y) ** 2)

        solution = jcg.nonlinear_cg(loss, jnp.zeros(8), constraint=jcg.Box(0))
        return row @ solution.x, solution

    fit, units = jax.jit(jax.grad(prediction, has_aux=True)), np.geomspace(1, 1e5, 8)
    for rng in map(np.random.default_rng, range(30)):
        scales = rng.permutation(units)
        A, y = (rng.normal(size=(31, 8)) * scales).astype("f4"), rng.normal(size=30)
        gradient, solution = fit(y.astype("f4"), A[1:], A[0])
        row, A = np.split(A / scales, [1])
        x = scipy.optimize.nnls(A, y)[0]
        assert solution.converged
        np.testing.assert_allclose(solution.x * scales, x, atol=1e-4)
        expected = row[0, x > 0] @ np.linalg.pinv(A[:, x > 0])
        np.testing.assert_allclose(gradient, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_condition_number_of_a_billion_is_right_or_flagged(dtype):
    @jax.jit
    def fit(A, y):
        return jcg.nonlinear_cg(lambda x: jnp.sum((A @ x - y) ** 2), 0 * A[0])

    spectra = np.geomspace(1, 1e-9, 8), np.r_[np.ones(7), 1e-9], np.r_[1, [1e-9] * 7]
    wrong = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        U, _, V = np.linalg.svd(rng.normal(size=(30, 8)), full_matrices=False)
        A = (U * spectra[seed % 3] ** 0.5 @ V).astype(dtype)
        noise = seed % 2 * 1e-3 * rng.normal(size=30)
        y = (A @ rng.normal(size=8) + noise).astype(dtype)
        with jax.enable_x64(dtype == "f8"):
            solution = jax.device_get(fit(A, y))
        x = np.linalg.lstsq(A.astype("f8"), y.astype("f8"))[0]
        error = np.linalg.norm(solution.x - x) / np.linalg.norm(x)
        assert solution.converged or dtype == "f4"
        if solution.converged and error > 4 * np.finfo(dtype).eps ** (1 / 3):
            wrong.append((seed, error))
    assert not wrong
