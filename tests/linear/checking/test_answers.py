"""Answers are accurate with no tolerance, and every solve says truly why it ended."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO

import jcg
from jcg import Status
from tests.problems import (
    ONES,
    RAMP,
    G,
    K,
    assert_close,
    conditioned,
    may_fail,
    neumann,
    normal,
    tridiagonal,
    with_spectrum,
)
from tests.solvers import every_solver, every_solver_with, solvers


def drop_in(A, b, x0=None, **options):
    x, info = jcg.compat.cg(A, b, x0, **options)
    return jcg.Solution(x, info, *3 * [None])


def with_drop_in(*needs):
    chosen = solvers(*needs) | {"compat": drop_in}
    return pytest.mark.parametrize("solve", chosen.values(), ids=chosen)


@pytest.mark.sweep
@pytest.mark.parametrize(("dtype", "aim"), [("f4", 1e-6), ("f8", 1e-10)])
def test_default_aims_past_its_threshold_and_a_tolerance_does_not(x64, dtype, aim):
    A, b = conditioned(200, 10, dtype=dtype), normal(200, dtype=dtype)
    threshold = np.finfo(dtype).eps ** 0.5
    assert aim / 10 < jcg.cg(A, b).residual_norm / np.linalg.norm(b) < 2 * aim
    for given in ({"rtol": threshold}, {"atol": 1e-30}):
        solution = jcg.cg(A, b, history=True, **given)
        before, last = solution.history.residual_norm[solution.steps - 1 :][:2]
        assert last <= threshold * np.linalg.norm(b) < before


@pytest.mark.slow
@may_fail
def test_what_passes_the_threshold_converges_at_any_later_limit():
    A, b = conditioned(30, 3e3, dtype="f4"), normal(30, dtype="f4")
    limits = np.arange(60, 110)

    def converged(rtol):
        return jax.vmap(lambda k: jcg.cg(A, b, rtol=rtol, max_steps=k).converged)(
            limits
        )

    at_threshold = converged(np.finfo("f4").eps ** 0.5)
    assert 10 < at_threshold.sum() < 50
    np.testing.assert_array_equal(converged(None), at_threshold)


def test_the_level_of_rounding_costs_no_further_solve():
    A, b = tridiagonal(60), np.sin(0.05 * np.arange(60) + 0.3).astype("f4")
    cold = jcg.cg(A, b)
    assert cold.converged and cold.steps <= 70
    warm = jcg.cg(A, b, cold.x)
    assert warm.converged and warm.steps < cold.steps


@pytest.mark.sweep
@with_drop_in("x0", "residual")
def test_a_warm_start_does_not_freeze(solve):
    u, rates = (
        np.sin(np.pi * np.arange(1, 33) / 33).astype("f4"),
        np.float32([0.03, 3e-4]),
    )

    def run(rate):
        A = np.eye(32, dtype="f4") + rate * tridiagonal(32)
        return lax.fori_loop(0, 3000, lambda _, u: solve(A, u, u).x, u).max()

    exact = u.max() * (1 + rates * (2 - 2 * np.cos(np.pi / 33))) ** -3000
    np.testing.assert_allclose(jax.jit(jax.vmap(run))(rates), exact, atol=5e-4)


@pytest.mark.sweep
@with_drop_in("M", "residual")
def test_heavy_rows_do_not_hide_the_rest(solve):
    def middle(weight):
        ends = weight * np.float32([1, *18 * [0], 1])
        A, b = tridiagonal(20) + jnp.diag(ends), ends * RAMP
        return solve(A, b, M=jcg.precond.jacobi(A)).x[10]

    # Steepest descent is too slow here to go far past an acceptable error.
    tolerance = 2e-3 if solve is jcg.steepest_descent else 2e-4
    weights = np.float32([1e6, 1e8, 1e14])
    assert_close(jax.jit(jax.vmap(middle))(weights), 29 / 19, tolerance)


def test_slightly_inconsistent_system_stays_near_least_norm():
    b = np.cos(0.37 * np.arange(32))
    b = (b - b.mean() + 1e-5).astype("f4")
    solution = jcg.cg(neumann(32), b)
    assert solution.converged and solution.steps < 70
    assert_close(solution.x, np.linalg.pinv(neumann(32).astype("f8"), 1e-10) @ b, 1e-3)


@pytest.mark.slow
@every_solver_with("residual", "Krylov")
def test_a_budget_never_leaves_the_answer_of_a_singular_system(solve):
    J = normal(10, 32, dtype="f4") * np.geomspace(1, 3, 10, dtype="f4")[:, None]
    fisher, mask = J.T @ J, np.arange(32) % 3 == 0
    masked = np.fft.ifft(mask[:, None] * np.fft.fft(np.eye(32), axis=0), axis=0)
    matrices = np.stack([fisher, masked, with_spectrum(np.r_[0, 1:32])]).astype("c8")

    def run(A, b, steps):
        return solve(A, b, rtol=0, max_steps=steps, on_failure="nan").x

    b = matrices @ normal(32, dtype="c8")
    truth = np.einsum("kij,kj->ki", np.linalg.pinv(matrices.astype("c16"), 1e-5), b)
    budgets = 40 + np.arange(120)
    if solve is jcg.steepest_descent:
        budgets += 400
    x = jax.jit(jax.vmap(jax.vmap(run, (0, 0, None)), (None, None, 0)))(
        matrices, b, budgets
    )
    # A memory adds null vectors to the answer, and so do the other columns of a block.
    if solve in (solvers()["recycled_cg"], solvers()["block_cg"]):
        assert_close(np.einsum("kij,kj->ki", matrices, x[0]), b, 1e-4)
        truth = x[0]
    assert_close(x, np.broadcast_to(truth, x.shape), 1e-4)


def test_a_budget_on_a_masked_fourier_operator():
    def A(v):
        return jnp.fft.ifft((np.arange(32) % 3 == 0) * jnp.fft.fft(v))

    b = A(normal(32, dtype="c8"))
    assert_close(jcg.cg(A, b, rtol=0, max_steps=5).x, b, 1e-6)


def test_a_budget_with_heavy_rows_is_not_cut_short():
    A = tridiagonal(40) + np.diag(1e8 * np.float32([1, *38 * [0], 1]))
    b = np.float32([1e8, *38 * [0.1], 2e8])
    solution = jcg.cg(A, b, M=jcg.precond.jacobi(A), rtol=0, max_steps=45)
    assert_close(solution.x, np.linalg.solve(A.astype("f8"), b), 1e-4)


def test_a_budget_with_nothing_to_do_ends():
    level = jcg.Projector(lambda v: v - v.mean(), np.float32([0, 19, -9]))
    solution = jcg.projected_cg(np.eye(3), np.zeros(3), level, rtol=0, max_steps=5)
    assert_close(solution.x, 10 / 3, 1e-6)


@every_solver
def test_a_budget_is_not_called_a_failure(solve):
    message = solve(K, RAMP, rtol=0, atol=0, max_steps=3).message
    assert "budget" in message and "condition" not in message


@may_fail
@every_solver_with("residual")
def test_an_affine_operator_is_named(solve):
    """Unless the method finds an x with A(x) = b all the same, as GMRES can."""

    def padded(v):
        return -jnp.diff(v, 2, prepend=1.0, append=1.0)

    @jax.jit
    def run(b, rtol, steps):
        return solve(padded, b, rtol=rtol, max_steps=steps)

    for b in (np.zeros(8, "f4"), 1e-3 * RAMP[:8]):
        for limits in ((1e-4, 80), (0.0, 5)):
            solution = run(b, *limits)
            true = np.linalg.norm(b - padded(solution.x))
            if solve is jcg.gmres and solution.converged:
                assert true <= 1e-4 * np.linalg.norm(b - padded(0 * b))
                continue
            assert solution.status == Status.STAGNATED and "affine" in solution.message
            assert solution.residual_norm == pytest.approx(true, rel=1e-3, abs=1e-6)


@may_fail
def test_a_budget_on_an_affine_operator_ends():
    solution = jcg.cg(lambda v: 2 * v + 0.001, np.zeros(4), rtol=0, max_steps=5)
    assert solution.status == Status.STAGNATED and "affine" in solution.message


@may_fail
@every_solver_with("residual", "Krylov", "symmetric")
def test_a_diverging_solve_stops_early(solve):
    coil, mask = normal(24, 24, dtype="c8"), normal(24, 24, seed=1) > 0

    def A(v):
        return coil * jnp.fft.ifft2(mask * jnp.fft.fft2(coil * v)) + 0.1 * v

    b = normal(24, 24, seed=2, dtype="c8")
    solution = solve(A, b)
    assert not solution.converged and solution.steps < 300
    assert "check_operator" in solution.message


@pytest.mark.sweep
@may_fail
@pytest.mark.parametrize(
    "options", [{}, {"rtol": 1e-4}, {"rtol": 0, "max_steps": 9999}]
)
def test_slow_divergence_is_told_from_a_residual_that_may_grow(x64, options):
    skew = normal(300, 300)
    A = np.eye(300) + (skew - skew.T) / 30
    solution = jcg.cg(A, normal(300), **options)
    assert solution.steps < 1000 and "diverged" in solution.message
    # Here the first step makes the residual 500 times longer.
    spread = jcg.cg(np.diag([1, 1e6]), np.array([1, 1e-3]), **options)
    assert_close(spread.x, np.array([1, 1e-9]), 1e-9)


@pytest.mark.sweep
@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("index_type", ["i1", "i4"])
def test_negative_indices(traced, index_type):
    i = np.arange(16)
    indices = np.c_[np.r_[i, i, i - 16, 3], np.r_[i, i - 1, (i + 1) % 16, -17]]
    values = np.float32([*16 * [3], *32 * [-1], 99])
    A = BCOO((values, indices.astype(index_type)), shape=(16, 16))
    dense = np.asarray(A.todense())

    def run(A):
        M = jcg.precond.block_jacobi(A, 16)
        return jcg.cg(A, RAMP[:16]).x, M(RAMP[:16])

    for x in (jax.jit(run) if traced else run)(A):
        assert_close(x, np.linalg.solve(dense, RAMP[:16]), 1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("M", [None, np.eye(5), -np.eye(5)])
def test_the_drop_in_takes_a_negative_definite_matrix(M):
    def total(b):
        x, info = jcg.compat.cg(-tridiagonal(5), b, M=M)
        return x.sum(), (x, info)

    gradient, (x, info) = jax.grad(total, has_aux=True)(np.ones(5, "f4"))
    assert info == 0
    assert_close((x, gradient), 2 * [np.array([-2.5, -4, -4.5, -4, -2.5])], 1e-5)


@every_solver_with("residual")
def test_narrow_types(solve):
    A, b = np.float32(1e-5) * np.eye(4, dtype="f4"), np.full(4, 0.01, "f2")
    solution = jax.jit(lambda k: solve(A, b, max_steps=k))(np.int16(50))
    assert solution.converged and solution.x.dtype == "f2"
    assert_close(solution.x, 1000, 2e-3)


def test_a_preconditioner_beyond_the_range_of_float16():
    A, b = np.float32(1e-5) * K, np.full(20, 0.01, "f2")
    solution = jcg.cg(A, b, M=jcg.precond.jacobi(A))
    assert solution.converged
    assert_close(solution.x, 1000 * G, 5e-3)


@pytest.mark.slow
def test_a_real_operator_keeps_the_imaginary_part():
    truth = 1j * np.linalg.solve(K, RAMP)
    assert_close(jcg.oblique_projection(K, np.eye(20))(1j * RAMP), truth, 1e-5)
    H = jcg.optim.hessian(lambda w: w @ K @ w / 2, ONES)
    M = jcg.precond.chebyshev(lambda v: K @ v, like=ONES)
    assert_close(jcg.cg(H, 1j * RAMP, M=M).x, truth, 1e-5)
