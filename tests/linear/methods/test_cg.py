"""The facts that make the recurrence conjugate gradients."""

import jax
import numpy as np
import pytest

import jcg
from tests.problems import (
    a_norm,
    assert_close,
    conditioned,
    normal,
    numpy_cg,
    poisson,
    with_spectrum,
)

pytestmark = pytest.mark.usefixtures("x64")


def iterates(A, b, count, M=None):
    """x after 0, 1, …, `count` steps."""
    solve = jax.vmap(lambda k: jcg.cg(A, b, M=M, rtol=0, max_steps=k).x)
    return np.asarray(solve(np.arange(count + 1)))


def relative_errors(A, count):
    b = normal(len(A))
    exact = np.linalg.solve(A, b)
    errors = [a_norm(A, x - exact) for x in iterates(A, b, count)]
    return np.array(errors) / errors[0]


@pytest.fixture(params=["f8", "c16"])
def problem(request):
    dtype = request.param
    A, M = conditioned(30, 50, 0, dtype), conditioned(30, 3, 1, dtype)
    return A, normal(30, dtype=dtype), M


@pytest.mark.sweep
def test_matches_the_textbook(problem):
    A, b, M = problem
    x, norms, alpha, beta = numpy_cg(A, b, M, 10)
    solution = jcg.cg(A, b, M=M, rtol=0, max_steps=10, history=True)
    history = solution.history
    assert solution.steps == 10
    assert_close((solution.x, history.alpha, history.beta), (x[-1], alpha, beta), 1e-11)
    assert_close(history.residual_norm, np.r_[np.linalg.norm(b), norms], 1e-11)


@pytest.mark.sweep
def test_history_is_blank_past_the_end(problem):
    A, b, _ = problem
    solution = jcg.cg(A, 1e100 * b, history=True)
    k, history = int(solution.steps), solution.history
    assert history.residual_norm[k] == solution.residual_norm
    for array, used in ((history.residual_norm, k + 1), (history.alpha, k)):
        assert np.isfinite(array[:used]).all() and np.isnan(array[used:]).all()


@pytest.mark.slow
def test_conjugacy_and_orthogonality(problem):
    A, b, M = problem
    x = iterates(A, b, 8, M)
    d, r = np.diff(x, axis=0), b - x @ A.T
    for gram in (d.conj() @ A @ d.T, r.conj() @ M @ r.T):
        assert_close(gram, np.diag(np.diag(gram)), 1e-12)
    assert abs(np.tril(r.conj() @ d.T, -1)).max() < 1e-12


@pytest.mark.slow
def test_optimal_on_the_krylov_space(problem):
    A, b, M = problem
    x = iterates(A, b, 6, M)
    krylov = np.array([np.linalg.matrix_power(M @ A, j) @ M @ b for j in range(6)]).T
    for k in range(1, 7):
        Q, _ = np.linalg.qr(krylov[:, :k])
        best = Q @ np.linalg.solve(Q.conj().T @ A @ Q, Q.conj().T @ b)
        assert_close(x[k], best, 1e-9)
    energy = [a_norm(A, v) ** 2 / 2 - np.vdot(b, v).real for v in x]
    assert (np.diff(energy) < 0).all()


@pytest.mark.parametrize(("width", "extra"), [(0, 0), (1e-7, 2)])
@pytest.mark.parametrize("count", [1, 3, 6])
def test_one_step_for_each_cluster(count, width, extra):
    spectrum = np.repeat(np.arange(1.0, count + 1), 60 // count) + width * normal(60)
    solution = jcg.cg(with_spectrum(spectrum), normal(60), rtol=1e-6)
    assert solution.converged and solution.steps <= count + extra


@pytest.mark.sweep
@pytest.mark.parametrize("n", [20, 400])
def test_chebyshev_bound(n):
    errors = relative_errors(with_spectrum(np.linspace(0.3, 2, n)), 10)
    root = np.sqrt(2 / 0.3)
    assert (errors <= 2 * ((root - 1) / (root + 1)) ** np.arange(11)).all()
    assert errors[10] <= 5.7e-4


def test_bound_with_outlying_eigenvalues():
    spectrum = np.r_[np.linspace(1, 1.1, 36), 5, 10, 20, 40]
    bound = (spectrum[::-1] - 1) / (spectrum[::-1] + 1)
    assert (relative_errors(with_spectrum(spectrum), 8)[1:] <= bound[:8]).all()


@pytest.mark.parametrize("weight", [1, 10])
def test_low_rank_term_costs_about_its_rank(weight):
    A, L, b = conditioned(200, 1.5), normal(200, 5, seed=1) / 10, normal(200)
    plain = jcg.cg(A, b, rtol=1e-6).steps
    assert jcg.cg(A + weight * L @ L.T, b, rtol=1e-6).steps <= plain + 5 + 3


def test_steps_on_a_poisson_grid_grow_with_its_side():
    steps = [jcg.cg(poisson(n), normal(n * n), rtol=1e-6).steps for n in (20, 40, 80)]
    np.testing.assert_allclose(np.divide(steps[1:], steps[:-1]), 2, rtol=0.15)
