"""Diagnostics against dense truth, and the plots that show them."""

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest

import jcg
from benchmarks.data import read_matrix
from jcg import diagnostics, plot
from tests.problems import (
    ONES,
    K,
    a_norm,
    assert_close,
    conditioned,
    needs_data,
    normal,
    with_spectrum,
)

pytestmark = pytest.mark.usefixtures("x64")


def test_ritz_values_are_those_of_the_krylov_space():
    A, b = conditioned(30, 100), normal(30)
    solution = jcg.cg(A, b, rtol=0, max_steps=5, history=True)
    Q, _ = np.linalg.qr(
        np.array([np.linalg.matrix_power(A, k) @ b for k in range(5)]).T
    )
    assert_close(
        diagnostics.ritz_values(solution), np.linalg.eigvalsh(Q.T @ A @ Q), 1e-9
    )


@pytest.mark.sweep
@needs_data
@pytest.mark.parametrize("name", ["nos4", "494_bus", "bcsstk03"])
def test_estimates_on_real_matrices(name):
    A = read_matrix(name)
    dense, exact, root = A.toarray(), normal(A.shape[0]), np.sqrt(A.diagonal())
    solution = jcg.cg(
        A, A @ exact, M=jcg.precond.jacobi(A), rtol=1e-12, history="iterates"
    )
    values = np.linalg.eigvalsh(dense / root / root[:, None])
    assert_close(
        diagnostics.ritz_values(solution)[[0, -1]] / values[[0, -1]], 1.0, 1e-4
    )
    assert_close(diagnostics.condition_estimate(solution), values[-1] / values[0], 1e-4)
    early = int(0.7 * solution.steps)
    errors = np.array(
        [a_norm(A, x - exact) for x in np.asarray(solution.history.x[:early])]
    )
    assert_close(diagnostics.error_estimates(solution)[:early] / errors, 1.0, 1e-3)
    delayed = diagnostics.error_estimates(solution, delay=10)[:early] / errors
    assert (delayed <= 1 + 1e-6).all() and np.median(delayed) > 0.3


@pytest.mark.slow
def test_bounds_hold_and_predict():
    spectrum = np.r_[np.linspace(1, 4, 97), 8, 12, 16]
    A, b, k = with_spectrum(spectrum), normal(100), np.arange(13)

    def errors(solve):
        x = solve(A, b, rtol=0, max_steps=12, history="iterates").history.x
        norms = np.array([a_norm(A, e) for e in x - np.linalg.solve(A, b)])
        return norms / norms[0]

    outlier = diagnostics.outlier_bound(spectrum, k)
    assert (errors(jcg.cg) <= outlier).all() and outlier[-1] < 1e-3
    assert (outlier <= diagnostics.chebyshev_bound(16, k)).all()
    assert (
        errors(jcg.steepest_descent) <= diagnostics.steepest_descent_bound(16, k)
    ).all()
    assert diagnostics.chebyshev_bound(2 / 0.3, 10) == pytest.approx(5.7e-4, rel=0.02)
    for method, bound in [
        ("cg", diagnostics.chebyshev_bound),
        ("steepest_descent", diagnostics.steepest_descent_bound),
    ]:
        steps = diagnostics.predicted_steps(80, 1e-6, method)
        assert bound(80, steps) <= 1e-6 < bound(80, 0.95 * steps)


@pytest.mark.slow
def test_check_operator():
    def verdict(A, like=None):
        check = diagnostics.check_operator(A, like)
        return check.linear, check.symmetric, check.positive

    assert diagnostics.check_operator(1e-20 * K)
    assert diagnostics.check_operator(conditioned(20, 1e3, dtype="c8"))
    assert verdict(K + 0.05 * np.eye(20, k=1, dtype="f4"))[:2] == (True, False)
    assert verdict(with_spectrum(np.r_[-0.01, np.linspace(1, 9, 99)])) == (
        True,
        True,
        False,
    )
    assert not verdict(lambda v: K @ v + 1, ONES)[0] and not verdict(jnp.tanh, ONES)[0]


def test_plots_of_a_batch():
    A = np.stack([np.diag([1.0, 9.0]), np.eye(2), np.eye(2)])
    b = np.array([[1.0, 1], [1, 1], [0, 0]])
    batch = jax.vmap(lambda A, b: jcg.cg(A, b, history="iterates"))(A, b)
    np.testing.assert_allclose(diagnostics.condition_estimate(batch), [9, 1, np.nan])
    left, middle, right = matplotlib.figure.Figure().subplots(1, 3)

    assert plot.convergence({"batch": batch}, left, condition=9) is left
    assert left.get_yscale() == "log" and len(left.lines) == 4
    np.testing.assert_allclose(left.lines[0].get_ydata()[:2], [1, 0.8])
    assert [text.get_text()[:5] for text in left.get_legend().texts] == [
        "batch",
        "CG's ",
    ]

    assert plot.spectrum(batch, middle, eigenvalues=[1, 9]) is middle
    np.testing.assert_allclose(middle.lines[1].get_xdata()[:3], [1, 9, 1])

    assert plot.paths(A[0], b[0], [batch], right) is right
    np.testing.assert_allclose(right.lines[0].get_xydata()[2], [1, 1 / 9])


def test_a_history_is_required():
    for function in (diagnostics.ritz_values, lambda s: plot.convergence(s, object())):
        with pytest.raises(ValueError, match="history=True"):
            function(jcg.cg(K, ONES))


@pytest.mark.slow
def test_ritz_values_leave_out_the_step_to_a_boundary():
    A, b = np.diag(np.linspace(1, 10, 20, dtype="f4")), np.ones(20, "f4")
    solve = jax.vmap(lambda radius: jcg.trust_region_cg(A, b, radius, history=True))
    values = jcg.diagnostics.ritz_values(solve(np.array([0.9, 1.3, 1.5], "f4")))
    assert np.nanmin(values) >= 1 and np.nanmax(values) <= 10
    assert np.isfinite(values[:, 0]).all()
