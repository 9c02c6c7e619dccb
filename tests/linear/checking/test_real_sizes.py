"""Ordinary problems in float32 on which a test of the residual alone goes wrong."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jcg
from jcg import Status
from tests.problems import RAMP, K, assert_close, conditioned, may_fail, normal, poisson
from tests.solvers import every_solver_with, solvers


def relative_error(x, truth):
    return np.linalg.norm(np.ravel(x) - truth) / np.linalg.norm(truth)


def ridge(unit):
    i = np.arange(100)
    X = np.c_[unit * (1.5 + np.sin(i)), np.cos(2 * i), np.sin(3 * i), np.cos(5 * i)]
    y = 5 + np.cos(2 * i) - np.sin(3 * i)
    return np.float32(X.T @ X + np.eye(4)), np.float32(X.T @ y)


def diffusion(k, free=False):
    """-div(k grad u) with k in the cells: as a function, and in float64."""
    padded = np.pad(k, 1, constant_values=0 if free else 1)
    faces = [
        np.float32(np.minimum(padded[1:, 1:-1], padded[:-1, 1:-1])),
        np.float32(np.minimum(padded[1:-1, 1:], padded[1:-1, :-1])),
    ]

    def A(u):
        slopes = (jnp.diff(u, axis=i, prepend=0.0, append=0.0) for i in (0, 1))
        return -sum(jnp.diff(faces[i] * s, axis=i) for i, s in enumerate(slopes))

    n, eye = len(k), scipy.sparse.eye_array
    step = eye(n + 1, n) - eye(n + 1, n, k=-1)
    slopes = scipy.sparse.kron(step, eye(n)), scipy.sparse.kron(eye(n), step)
    weights = (scipy.sparse.diags_array(np.float64(f).ravel()) for f in faces)
    return A, sum(G.T @ W @ G for G, W in zip(slopes, weights, strict=True)).tocsc()


def inclusion(contrast):
    return diffusion(np.pad(np.full((16, 16), contrast), 8, constant_values=1))


def kernel(noise, n=1000):
    points = np.random.default_rng(0).random((n, 2))
    squares = np.sum((points[:, None] - points) ** 2, -1)
    return np.float32(np.exp(-squares / 0.08) + noise * np.eye(n)), points


def test_the_rod_of_the_readme():
    def hottest(k):
        def A(u):
            return -jnp.diff(k * jnp.diff(u, prepend=0.0, append=0.0))

        return jcg.cg(A, jnp.ones(400), on_failure="nan").x.max()

    peak, slope = jax.value_and_grad(hottest)(1.1)
    assert_close((peak, slope), (200 * 201 / 2.2, -200 * 201 / 2.42), 1e-5)


@every_solver_with("residual", "Krylov")
def test_one_feature_in_other_units(solve):
    if solve is jcg.steepest_descent:
        pytest.skip("It would take a million steps.")
    A, b = ridge(1e3)
    solution = solve(A, b)
    assert solution.converged
    assert_close(solution.x, np.array([0.0027, 0.9720, -0.9434, 0.2130]), 2e-3)


@pytest.mark.parametrize("unit", [1e3, 1e4, 1e5, 5e5])
def test_rows_far_below_the_rounding_of_the_largest(unit):
    A, b = ridge(unit)
    solution, truth = jcg.cg(A, b), np.linalg.solve(np.float64(A), b)
    assert solution.converged and relative_error(solution.x, truth) < 1e-4


def test_a_tolerance_means_what_it_says_and_the_error_tells_the_rest():
    solution = jcg.cg(*ridge(1e3), rtol=1e-3)
    assert solution.converged and solution.steps == 1 and solution.error > 0.1


@pytest.mark.slow
def test_one_feature_in_other_units_under_an_equality():
    X = normal(2000, 1000)
    X[:, 0] = 1e3 * (1.5 + X[:, 0])
    y, B = 5 + X[:, 1] - X[:, 2], np.float32(normal(2, 1000, seed=1))
    A, b = np.float32(X.T @ X + np.eye(1000)), np.float32(X.T @ y)
    inverse = np.linalg.inv(np.block([[A, B.T], [B, np.zeros((2, 2))]]))[:1000, :1000]

    def loss(b):
        solution = jcg.projected_cg(A, b, jcg.Equality(B, np.zeros(2, "f4")))
        return solution.x[1:].sum(), solution

    gradient, solution = jax.grad(loss, has_aux=True)(b)
    assert solution.converged and relative_error(solution.x, inverse @ b) < 5e-3
    assert relative_error(gradient, inverse[1:].sum(0)) < 5e-3


@pytest.mark.slow
def test_a_residual_that_cannot_be_small():
    A, matrix = diffusion(np.ones((280, 280)))
    solution = jcg.cg(A, np.ones((280, 280), "f4"))
    truth = scipy.sparse.linalg.spsolve(matrix, np.ones(280**2))
    assert solution.converged and relative_error(solution.x, truth) < 1e-5


def test_a_stiff_inclusion():
    A, matrix = inclusion(3e4)
    solution = jcg.cg(A, np.ones((32, 32), "f4"))
    truth = scipy.sparse.linalg.spsolve(matrix, np.ones(1024))
    assert solution.converged and relative_error(solution.x, truth) < 1e-4


@pytest.mark.slow
def test_the_adjoint_of_a_stiff_inclusion():
    (A, matrix), corner = inclusion(1e4), np.eye(1, 1024, dtype="f4").reshape(32, 32)
    gradient = jax.grad(lambda b: jcg.cg(A, b).x.sum())(corner)
    truth = scipy.sparse.linalg.spsolve(matrix, np.ones(1024))
    assert relative_error(gradient, truth) < 1e-4


@pytest.mark.slow
def test_a_light_bubble_between_free_walls():
    x, y = np.meshgrid(*2 * [np.linspace(-1, 1, 256)])
    A, matrix = diffusion(np.where(x**2 + y**2 < 0.1, 1e3, 1), free=True)
    b = np.float32(np.sin(2 * x + 1) * y + x)
    solution = jcg.projected_cg(A, b, jcg.Projector(lambda v: v - v.mean()))
    load = np.float64(b).ravel() - np.float64(b).mean()
    truth = np.r_[0, scipy.sparse.linalg.spsolve(matrix[1:, 1:], load[1:])]
    assert solution.converged
    assert relative_error(solution.x, truth - truth.mean()) < 1e-3


@pytest.mark.slow
@pytest.mark.optimised
def test_a_cotangent_outside_the_range_of_a_two_phase_pressure_solve():
    x, y = np.meshgrid(*2 * [np.linspace(0, 1, 128)])
    A, matrix = diffusion(np.where(np.sin(9 * x) * np.sin(9 * y) > 0.6, 1, 1e-3), True)
    diagonal = matrix.diagonal()

    @jax.jit
    @jax.grad
    def gradient(b, weights):
        scaling = np.float32(1 / diagonal).reshape(b.shape)
        return jnp.sum(weights * jcg.cg(A, b - b.mean(), M=lambda r: scaling * r).x)

    for weights in (1 + x * y, np.eye(1, 128**2, 5000).reshape(128, 128)):
        # With M, x is the solution whose mean is zero when the diagonal weighs it.
        load = weights.ravel() - diagonal * weights.sum() / diagonal.sum()
        truth = np.r_[0, scipy.sparse.linalg.spsolve(matrix[1:, 1:], load[1:])]
        found = gradient(*np.float32([np.sin(5 * x) * np.cos(3 * y), weights]))
        assert relative_error(found, truth - truth.mean()) < 5e-3


@pytest.mark.slow
@pytest.mark.optimised
def test_refinement_does_not_fit_the_noise_of_a_kernel():
    (A, points), weights = kernel(1e-3), normal(1000, dtype="f4")
    b = np.float32(np.sin(5 * points[:, 0]) + 0.1 * normal(1000, seed=1))

    def loss(b):
        solution = jcg.cg(A, b)
        return weights @ solution.x, solution

    gradient, solution = jax.grad(loss, has_aux=True)(b)
    x, truth = np.linalg.solve(np.float64(A), np.c_[b, weights]).T
    assert solution.converged and solution.steps < 1500
    assert relative_error(solution.x, x) < 1e-3 > relative_error(gradient, truth)


@pytest.mark.slow
def test_shifts_take_the_steps_of_the_hardest():
    (A, _), b = kernel(0.1), normal(1000, dtype="f4")
    solution = jcg.shifted_cg(A, b, np.geomspace(1e-3, 100, 16, dtype="f4"))
    assert solution.converged.all()
    assert solution.steps.max() < 1.3 * jcg.cg(A, b).steps


@may_fail
@pytest.mark.parametrize("unit", [1e-6, 1e-4, 1e-2, 1, 1e2, 1e4])
def test_a_badly_scaled_saddle_point_is_right_or_flagged(unit):
    H, B = conditioned(60, 10), unit * normal(15, 60, seed=1)
    A = np.float32(np.block([[H, B.T], [B, np.zeros((15, 15))]]))
    b = normal(75, seed=2, dtype="f4")
    solution = jcg.minres(A, b)
    error = relative_error(solution.x, np.linalg.solve(np.float64(A), b))
    assert solution.converged or not 1e-2 <= unit <= 1e2
    assert error < 5e-3 if solution.converged else solution.error > error / 10


def test_a_wild_guess_costs_minres_no_steps():
    assert jcg.minres(K, RAMP, 1e17 * RAMP).steps <= jcg.minres(K, RAMP).steps


@pytest.mark.slow
def test_logdet_takes_another_step_if_its_probes_need_one():
    t = np.linspace(0, 1, 1100)
    signal = np.float32(np.exp(-((t[:, None] - t) ** 2) / (2 * 0.014**2)))
    A = signal + np.float32(0.1) * np.eye(1100, dtype="f4")
    M = jcg.precond.pivoted_cholesky(signal, 90, shift=0.1)
    keys = jax.random.split(jax.random.key(0), 12)
    runs = jax.lax.map(lambda key: jcg.logdet(A, key=key, M=M, rtol=1e-2), keys)
    errors = runs.logdet - np.linalg.slogdet(np.float64(A))[1]
    assert runs.converged.all() and (abs(errors) < 3 * runs.standard_error).all()


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-1, 1e-2, 1e-3])
def test_logdet_of_a_kernel_needs_no_tolerance(noise):
    A, points = kernel(noise)
    y = np.float32(np.sin(5 * points[:, 0]) + noise**0.5 * normal(1000))
    K = jcg.kernel_operator(
        lambda x, z: jnp.exp(-jnp.sum((x - z) ** 2) / 0.08),
        np.float32(points),
        noise=noise,
    )
    M = jcg.precond.pivoted_cholesky(K, rank=40)
    found, A = jcg.logdet(K, y, key=jax.random.key(0), M=M), np.float64(A)
    assert found.converged
    assert abs(found.logdet - np.linalg.slogdet(A)[1]) < 3 * found.standard_error
    assert_close(found.quadratic, y @ np.linalg.solve(A, y), 1e-3)


@pytest.mark.sweep
@pytest.mark.parametrize(("dtype", "condition"), [("bfloat16", 100), ("float16", 300)])
def test_a_small_eigenvalue_is_not_null_in_half_precision(dtype, condition):
    A = np.stack([conditioned(64, condition, seed) for seed in range(20)])
    A, b = jnp.asarray(A, dtype), jnp.asarray(A @ normal(64), dtype)
    solution = jax.jit(jax.vmap(jcg.cg))(A, b)
    assert solution.converged.all()
    wide = (np.asarray(v, "f8") for v in (A, b, solution.x))
    for matrix, rhs, x in zip(*wide, strict=True):
        assert relative_error(x, np.linalg.solve(matrix, rhs)) < 1e-2


def in_half_precision(matrix, v):
    return (matrix @ v.astype(jnp.bfloat16).astype(v.dtype)).astype(jnp.bfloat16)


@may_fail
def test_coarse_rounding_in_A_is_named():
    A = conditioned(100, 1e3, dtype="f4")
    solution = jcg.cg(functools.partial(in_half_precision, A), A[0], rtol=1e-4)
    assert not solution.converged and "with A are rounded" in solution.message


@may_fail
@pytest.mark.slow
def test_coarse_rounding_in_M_is_named():
    A, M = conditioned(100, 1e4, dtype="f4"), conditioned(100, 1e3, 1, "f4")
    solution = jcg.cg(A, A[0], M=functools.partial(in_half_precision, M), max_steps=50)
    assert solution.status == Status.MAX_STEPS
    assert "with M are rounded" in solution.message


@pytest.mark.sweep
@pytest.mark.parametrize("rtol", [None, 1e-3])
@pytest.mark.parametrize("name", ["cg", "minres", "projected_cg", "block_cg"])
def test_the_error_is_about_right(name, rtol):
    conditions = np.geomspace(3, 1e4, 50)
    A = np.stack([conditioned(80, c, seed, "f4") for seed, c in enumerate(conditions)])
    b = normal(50, 80, dtype="f4")
    solution = jax.vmap(functools.partial(solvers()[name], rtol=rtol))(A, b)
    truth = np.linalg.solve(np.float64(A), b[..., None])[..., 0]
    ratios = solution.error / np.array(list(map(relative_error, solution.x, truth)))
    assert (ratios > 0.1).all() and np.median(ratios) < (10 if name == "cg" else 20)


def test_a_rough_diagonal_preconditioner_does_not_hide_small_features():
    """Their moves look null beside ‖A‖, but the residual is not yet their rounding."""
    X = (normal(200, 5) + np.r_[1.5, 0, 0, 0, 1.5]) * [5e5, 1, 1, 1, 1]
    H, rng = np.float32(X.T @ X / 1000), np.random.default_rng(0)
    b = np.float32(normal(200, 5, seed=1) * [3e4, 0.1, 0.1, 0.1, 0.1])
    diagonals = np.float32(10 ** rng.uniform(0, 2.5, b.shape) / np.diag(H))
    solutions = jax.vmap(lambda b, m: jcg.cg(H, b, M=lambda v: m * v))(b, diagonals)
    true = np.linalg.solve(np.float64(H), b.T).T
    errors = np.linalg.norm(solutions.x - true, axis=1) / np.linalg.norm(true, axis=1)
    assert solutions.converged.all() and errors.max() < 2e-2


def test_one_raw_feature_among_many_is_not_taken_for_asymmetry():
    """Its rounding spoils the orthogonality of the residuals now and then."""
    X, b = normal(1000, 500), normal(24, 500, seed=1, dtype="f4")
    solve = jax.jit(jax.vmap(jcg.cg, (None, 0)))
    for unit in 1e3, 1e4, 1e5, 1e6:
        X[:, 0] = unit * (1.5 + np.sin(np.arange(1000)))
        H = np.float32(X.T @ X + np.eye(500))
        solutions = solve(H, b)
        assert solutions.converged.all()
        assert_close(solutions.x, np.linalg.solve(np.float64(H), b.T).T, 1e-4)


def test_jacobi_with_one_raw_feature():
    """The residual is soon small beside that feature's, while x is far from right."""
    solve = jax.jit(lambda H, b: jcg.cg(H, b, M=jcg.precond.jacobi(H)))
    for seed in range(60, 90):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(600, 200)) @ (
            np.eye(200) + rng.normal(size=(200, 200)) / 20
        )
        X[:, 0] = 1e5 * (X[:, 0] + 2)
        H, b = np.float32(X.T @ X + np.eye(200)), np.float32(rng.normal(size=600) @ X)
        solution, true = solve(H, b), np.linalg.solve(np.float64(H), b)
        assert solution.converged and relative_error(solution.x, true) < 5e-3


@pytest.mark.sweep
@pytest.mark.parametrize("solve", [jcg.cg, jcg.gmres, jcg.bicgstab])
def test_boundary_values_that_a_huge_penalty_imposes(solve):
    edge = np.pad(np.zeros((28, 28)), 1, constant_values=1e18).ravel()
    A = (poisson(30) + scipy.sparse.diags_array(edge)).astype("f4")
    for values in 0, np.linspace(0, 1, 900):
        b = (edge * values + 0.01).astype("f4")
        solution = solve(A, b, M=jcg.precond.jacobi(A))
        truth = scipy.sparse.linalg.spsolve(A.astype("f8"), b.astype("f8"))
        assert solution.converged and relative_error(solution.x, truth) < 2e-3
