"""Inputs on which a solver is tempted to give a wrong answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jcg
from jcg import Status
from tests.problems import (
    ONES,
    RAMP,
    D,
    G,
    K,
    assert_close,
    conditioned,
    may_fail,
    normal,
    tridiagonal,
)
from tests.solvers import every_solver, every_solver_with

pytestmark = [may_fail, pytest.mark.optimised]


@pytest.mark.parametrize("rtol", [1e-6, 1e-30])
def test_unattainable_tolerance_stagnates_soon(rtol):
    L, b = tridiagonal(200), np.sin(0.013 * np.arange(200) + 0.3).astype("f4")
    solution = jcg.cg(L, b, rtol=rtol)
    true = np.linalg.norm(b - L.astype("f8") @ np.asarray(solution.x))
    assert solution.status == Status.STAGNATED
    assert solution.steps < 500
    assert solution.residual_norm == pytest.approx(true, rel=0.3)
    assert true < 1e-3 * np.linalg.norm(b)


def test_drift_is_repaired_from_the_true_residual():
    solution = jcg.cg(K, ONES, x0=1e12 * RAMP, rtol=1e-5)
    assert solution.converged
    assert_close(solution.x, G, 1e-4)


@pytest.mark.slow
def test_start_just_above_the_tolerance():
    """The first cycle is then short, and drift can leave it a hair from the goal."""
    A, b = conditioned(200, 100, dtype="f4"), normal(200, dtype="f4")
    near = jcg.steepest_descent(A, b, rtol=1e-5)
    goals = near.residual_norm * np.linspace(0.9, 1, 500, dtype="f4")
    solve = jax.vmap(lambda atol: jcg.steepest_descent(A, b, near.x, rtol=0, atol=atol))
    assert solve(goals).converged.all()


@pytest.mark.sweep
@pytest.mark.parametrize(("factor", "n"), [(0.001, 200), (2.0, 100_000)])
def test_steps_and_accuracy_do_not_depend_on_size(factor, n):
    """κ < 9, so the error halves at each step, whatever n is."""
    stencil, b = factor * np.array([-1, 2.5, -1]), normal(n, dtype="f4")
    solution = jcg.cg(lambda v: jnp.convolve(v, np.float32(stencil), "same"), b)
    truth = scipy.linalg.solve_banded((1, 1), np.outer(stencil, np.ones(n)), b)
    assert solution.converged and solution.steps < 30
    assert_close(solution.x, truth, 1e-5)


@every_solver_with("residual")
def test_no_guard_depends_on_scale(solve):
    scales = [(1, 1e20), (1, 1e-30), (1, 1e37), (1e30, 1), (1e-30, 1), (1e-20, 1e-25)]
    for a, b in scales:
        solution = solve(a * K, b * ONES, rtol=1e-5)
        assert solution.converged, (a, b)
        assert_close(solution.x, b / a * G, 1e-4)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_scale_of_the_preconditioner(scale):
    solution = jcg.cg(scale * K, ONES, M=jcg.precond.jacobi(scale * K), rtol=1e-6)
    assert solution.converged
    assert_close(solution.x, G / scale, 1e-5)


@pytest.mark.parametrize(("a", "b"), [(1e-20, 1e30), (1e20, 1e-30)])
def test_answer_out_of_range_is_a_failure(a, b):
    assert not jcg.cg(a * K, b * ONES).converged


@pytest.mark.parametrize("scale", [0.0, 1e-30, 1e30])
def test_scale_of_a_right_hand_side_known_to_the_compiler(scale):
    solution = jax.jit(lambda A: jcg.cg(A, jnp.full(20, scale), rtol=1e-5))(K)
    assert solution.converged
    assert_close(solution.x, scale * G, 1e-4)


@every_solver
def test_operator_that_ends_in_a_constant_factor(solve):
    """XLA would fold the factor into the scaling of a vector that is zero."""
    solution = solve(lambda v: 1e4 * (K @ v), ONES, rtol=1e-5)
    assert solution.converged
    assert_close(solution.x, G / 1e4, 1e-4)


def test_entries_of_very_different_size():
    solution = jcg.cg(K, np.r_[1e6, ONES[1:]].astype("f4"))
    assert solution.converged and solution.steps <= 20


@every_solver_with("Krylov")
def test_iterating_past_the_solution(solve):
    budget = {"rtol": 0, "atol": 0, "on_failure": "nan"}
    assert_close(solve(4 * np.eye(20), ONES, max_steps=5, **budget).x, 0.25, 2**-23)
    for scale in (1.0, 1e-15):
        solution = solve(scale * K, RAMP, max_steps=500, **budget)
        assert_close(solution.x, np.linalg.solve(K, RAMP) / scale, 1e-5)


@pytest.mark.slow
@every_solver_with("x0", "residual", "Krylov")
def test_zero_right_hand_side(solve):
    solution = solve(K, 0 * ONES, x0=RAMP)
    assert solution.converged and solution.steps == 0
    assert not solution.x.any()
    assert_close(jax.grad(lambda b: solve(K, b, x0=RAMP).x.sum())(0 * ONES), G, 2e-3)


def assert_lost(solution):
    assert solution.status == Status.NONFINITE
    assert np.isnan(solution.x).all()


@every_solver
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nonfinite_input_comes_out(solve, bad):
    spoiled, A = ONES.copy(), K.copy()
    spoiled[3] = A[3, 3] = bad
    for solution in (solve(K, spoiled), solve(A, ONES), solve(A, 0 * ONES)):
        assert_lost(solution)


@every_solver_with("x0")
def test_nonfinite_start_comes_out(solve):
    for bad in (np.nan, np.inf):
        x0 = np.where(np.arange(20) == 3, bad, ONES)
        assert_lost(solve(K, ONES, x0=x0))
        assert_lost(solve(K, 0 * ONES, x0=x0))


@every_solver_with("M")
def test_bad_preconditioner(solve):
    for bad in (np.nan, np.inf):
        assert_lost(solve(K, ONES, M=np.diag(np.where(np.arange(20) == 3, bad, 1))))


@every_solver_with("M", "symmetric")
def test_an_indefinite_preconditioner(solve):
    solution = solve(D, np.ones(3), M=np.diag([1.0, -3, 1]))
    assert solution.status == Status.INDEFINITE_PRECONDITIONER


@pytest.mark.slow
def test_one_nan_in_a_long_vector():
    """XLA's maximum of a long array can drop it."""
    zeros = jnp.zeros(10_000)
    x0 = zeros.at[77].set(np.nan)
    assert jcg.cg(lambda v: v, zeros, x0).status == Status.NONFINITE
    solution = jcg.nonlinear_cg(
        lambda x: jnp.sum(jnp.sqrt(x**2)), (zeros + 1).at[77].set(0)
    )
    assert solution.status == Status.NONFINITE


@every_solver_with("residual", "definite")
@pytest.mark.parametrize("diagonal", [(2, -2), (1, -3), (0, 0)])
def test_zero_or_negative_curvature(solve, diagonal):
    solution = solve(np.diag(diagonal), np.ones(2))
    assert solution.status == Status.NEGATIVE_CURVATURE
    assert np.isfinite(solution.x).all()


def test_singular_systems():
    L = tridiagonal(32)
    L[0, 0] = L[-1, -1] = 1
    b = np.cos(0.37 * np.arange(32))
    b -= b.mean()
    assert_close(jcg.cg(L, b).x, np.linalg.pinv(L.astype("f8"), 1e-10) @ b, 1e-3)
    inconsistent = jcg.cg(L, b + 1e-3)
    assert not inconsistent.converged and np.isfinite(inconsistent.x).all()


def test_unsymmetric_matrix_does_not_converge_falsely():
    A = np.eye(20) + 3 * np.eye(20, k=1) - 3 * np.eye(20, k=-1)
    assert not jcg.cg(A, RAMP).converged


@every_solver_with("b alone")
def test_one_member_does_not_spoil_a_batch(solve):
    s = np.array([0, 1e-6, 1e3, np.nan], "f4")
    solution = jax.vmap(lambda b: solve(D, b, rtol=1e-6))(s[:, None] * np.diag(D))
    np.testing.assert_allclose(solution.x, s[:, None] * np.ones(3), rtol=1e-5)
    assert solution.status.tolist() == [0, 0, 0, Status.NONFINITE]
    assert solution.steps[0] == solution.steps[3] == 0 < solution.steps[1]


def test_default_step_limit_does_not_overflow():
    b = jax.ShapeDtypeStruct((220_000_000,), "f4")
    assert jax.eval_shape(lambda b: jcg.cg(lambda v: 2 * v, b), b).x.shape == b.shape


def test_no_steps_allowed():
    solution = jcg.cg(K, ONES, x0=RAMP, max_steps=0, history=True)
    assert solution.status == Status.MAX_STEPS and solution.steps == 0
    np.testing.assert_array_equal(solution.x, RAMP)
    assert_close(solution.residual_norm, np.linalg.norm(ONES - K @ RAMP), 1e-6)


def test_empty_vector():
    assert jcg.cg(np.zeros((0, 0)), np.zeros(0)).converged


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", ["f2", jnp.bfloat16, "f4", "c8", "f8", "c16"])
@pytest.mark.parametrize("n", [3, 40])
def test_converged_is_never_a_lie(x64, dtype, n):
    dtype = jnp.dtype(dtype)
    info, wide = jnp.finfo(dtype), "c16" if dtype.kind == "c" else "f8"
    rng = np.random.default_rng(n)
    cuts = np.sort(rng.choice(np.arange(1, n), 2, replace=False))

    @jax.jit
    def solve(A, b, rtol):
        first, second, third = jnp.split(b, cuts)
        tree = {"u": first, "v": (second[:, None], third)}
        solution = jcg.cg(A, tree, rtol=rtol)
        return solution, jnp.concatenate(
            [x.ravel() for x in jax.tree.leaves(solution.x)]
        )

    verdicts, decades = set(), np.log10(float(info.max)) / 3
    for seed in range(60):
        a, s = 10 ** rng.uniform(-decades, decades, 2)
        condition, rtol = (
            float(info.eps) ** -rng.uniform(0, 1.2),
            float(info.eps) ** rng.uniform(0.2, 1.2),
        )
        A = (
            (a / condition * conditioned(n, condition, seed, wide))
            .astype(dtype)
            .astype(wide)
        )
        b = (s * normal(n, seed=seed, dtype=wide)).astype(dtype)
        # A is applied in double precision, so that both see the same residual.
        solution, x = solve(A, b, rtol)
        verdicts.add(bool(solution.converged))
        if solution.converged:
            b, x = b.astype(wide) / s, np.asarray(x).astype(wide) / s
            rounding = np.finfo(solution.residual_norm.dtype).eps
            slack = rounding * np.linalg.norm(b) + 1e-16 * np.linalg.norm(
                abs(A) @ abs(x)
            )
            assert np.linalg.norm(b - A @ x) <= rtol * np.linalg.norm(b) + slack
    assert verdicts == {True, False}
