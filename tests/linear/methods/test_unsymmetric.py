import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.scipy.linalg import solve_triangular

import jcg
from benchmarks.workloads import convection
from jcg import Status
from tests.problems import (
    RAMP,
    K,
    assert_close,
    may_fail,
    normal,
    tridiagonal,
    with_spectrum,
)

both = pytest.mark.parametrize("solve", [jcg.gmres, jcg.bicgstab])
UPWIND = (K + 2 * (np.eye(20) - np.eye(20, k=-1))).astype("f4")


def dense(A, b):
    return jnp.linalg.solve(A, b)


def with_gradients(solve, A, b):
    def loss(A, b):
        x = solve(A, b)
        return jnp.sum(abs(x + 1) ** 2), x

    return jax.jit(jax.grad(loss, (0, 1), has_aux=True))(A, b)


def assert_like_dense(solve, A, b, tolerance, **options):
    found = with_gradients(lambda *p: solve(*p, on_failure="nan", **options).x, A, b)
    with jax.enable_x64():
        wide = [v.astype(np.result_type(v, "f8")) for v in (A, b)]
        assert_close(found, with_gradients(dense, *wide), tolerance)


def least_residuals(A, b, steps):
    """The least ‖b - A x‖ over each Krylov space, by dense least squares."""
    Q = b[:, None] / np.linalg.norm(b)
    for _ in range(steps):
        yield np.linalg.norm(b - A @ Q @ np.linalg.lstsq(A @ Q, b)[0])
        Q = np.linalg.qr(np.c_[Q, A @ Q[:, -1]])[0]


@pytest.mark.parametrize("dtype", ["f8", pytest.param("c16", marks=pytest.mark.slow)])
def test_gmres_has_the_least_residual_and_ends_in_n_steps(x64, dtype):
    A, b = normal(12, 12, dtype=dtype), normal(12, seed=1, dtype=dtype)
    solution = jcg.gmres(A, b, rtol=1e-10, history=True)
    assert solution.converged and solution.steps == 12
    expected = np.array([*least_residuals(A, b, 11)])
    assert_close(solution.history.residual_norm[1:12], expected, 1e-10)


@pytest.mark.slow
def test_on_a_symmetric_matrix_gmres_is_minres(x64):
    A, b = with_spectrum(np.linspace(-1, 3, 40) + 0.03), normal(40)
    found = [
        solve(A, b, rtol=0, max_steps=15, history=True).history.residual_norm
        for solve in (jcg.gmres, jcg.minres)
    ]
    assert_close(*found, 1e-9)


@pytest.mark.slow
def test_restarted_gmres_takes_the_steps_of_scipy(x64):
    A, b, norms = convection(24, 30), normal(24**2), []
    scipy.sparse.linalg.gmres(
        A, b, rtol=1e-8, restart=10, callback=norms.append, callback_type="pr_norm"
    )
    solution = jcg.gmres(A, b, rtol=1e-8, restart=10, history=True)
    assert solution.converged and abs(solution.steps - len(norms)) <= 1
    ours = solution.history.residual_norm[1:51] / np.linalg.norm(b)
    assert_close(ours, np.array(norms[:50]), 1e-8)


@both
def test_boundary_rows_of_the_identity(solve):
    A = tridiagonal(50)
    A[[0, -1]] = np.eye(50)[[0, -1]]
    assert_like_dense(solve, A, normal(50, dtype="f4"), 1e-4)


@pytest.mark.slow
@both
def test_a_complex_matrix(solve):
    A = (normal(40, 40, dtype="c8") / 12 + np.eye(40)).astype("c8")
    assert_like_dense(solve, A, normal(40, seed=1, dtype="c8"), 1e-4)


@pytest.mark.slow
@both
def test_a_map_that_is_linear_only_over_the_reals(solve):
    B, C = (normal(20, 20, seed=seed, dtype="c8") / 16 for seed in (1, 2))
    b = normal(20, dtype="c8")
    solution = solve(lambda v: v + B @ v + C @ v.conj(), b)
    plus, minus = np.eye(20) + B + C, np.eye(20) + B - C
    real = np.block([[plus.real, -minus.imag], [plus.imag, minus.real]])
    x = np.linalg.solve(real, np.r_[b.real, b.imag])
    assert solution.converged
    assert_close(solution.x, x[:20] + 1j * x[20:], 1e-5)


@pytest.mark.slow
@both
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives(x64, solve, outer):
    def curvature(solve):
        def loss(t):
            A = UPWIND + t[0] * np.eye(20, k=3)
            return jnp.sum(solve(A, RAMP + t[1]) ** 3)

        return jax.jit(outer(jax.grad(loss)))(jnp.array([0.3, 1.0]))

    assert_close(curvature(lambda *p: solve(*p).x), curvature(dense), 1e-7)


@pytest.mark.slow
@both
def test_a_lucky_breakdown(solve):
    axes = np.eye(20, dtype="f4")
    for A, b in (3 * axes, RAMP), (np.triu(UPWIND), axes[0]):
        assert solve(A, b).steps == 1
        assert_like_dense(solve, A, b, 1e-5)


def test_bicgstab_solves_a_rotation():
    solution = jcg.bicgstab(np.array([[0.0, 1], [-1, 0]]), np.array([1.0, 2]))
    assert solution.converged
    assert_close(solution.x, np.array([-2.0, 1]), 1e-5)


@may_fail
def test_a_restart_that_stalls_ends_soon_and_names_the_remedy():
    def shift(v):
        return jnp.roll(v, 1)

    axes = np.eye(200, dtype="f4")
    solution = jcg.gmres(shift, axes[0], restart=20)
    assert solution.status == Status.STAGNATED and solution.steps <= 100
    assert "Raise restart" in solution.message and np.isfinite(solution.x).all()
    assert solution.residual_norm <= 1
    assert_close(jcg.gmres(shift, axes[0], on_failure="raise").x, axes[-1], 1e-6)


@pytest.mark.slow
@may_fail
@both
def test_a_system_with_no_solution_fails(solve):
    A = UPWIND.copy()
    A[-1] = A[0]
    solution = solve(A, RAMP)
    assert not solution.converged and np.isfinite(solution.x).all()
    assert "outside its range" in solution.message


@pytest.mark.slow
@both
def test_the_adjoint_steps_with_the_transpose_of_m(solve):
    A, steps = convection(20, 300).toarray().astype("f4"), []
    derivative = jcg.Implicit(report=lambda status, count, norm: steps.append(count))
    b, weights = normal(400, dtype="f4"), normal(400, seed=1, dtype="f4")

    def loss(b):
        M = functools.partial(solve_triangular, A, lower=True)
        solution = solve(A, b, M=M, derivative=derivative)
        return solution.x @ weights, solution.steps

    gradient, forward = jax.grad(loss, has_aux=True)(b)
    jax.effects_barrier()
    assert_close(gradient, np.linalg.solve(A.T, weights), 1e-4)
    assert steps[0] <= 1.5 * forward < solve(A, b).steps


@pytest.mark.slow
def test_gmres_takes_an_m_that_varies():
    A, b = convection(20, 30).toarray().astype("f4"), normal(400, dtype="f4")

    def inner(r):
        return jcg.bicgstab(A, r, rtol=0, max_steps=4).x

    assert jcg.gmres(A, b, M=inner).steps < jcg.gmres(A, b).steps / 3
    assert_like_dense(jcg.gmres, A, b, 1e-4, M=inner)


@pytest.mark.slow
@both
def test_an_m_on_the_host(solve):
    """JAX cannot transpose it, and it is no stand-in for its transpose."""
    A = convection(30, 300).toarray().astype("f4")
    inverse = np.linalg.inv(A)

    def M(r):
        return jax.pure_callback(lambda r: inverse @ np.asarray(r), r, r)

    assert_like_dense(solve, A, np.ones(900, "f4"), 1e-4, M=M)


@pytest.mark.slow
@pytest.mark.parametrize("axis", [0, 1], ids=["rows", "columns"])
def test_jacobi_does_not_make_a_restart_stall(axis):
    F, rows = convection(50, 50).toarray(), np.arange(2500)
    for is_small in rows % 2 == 1, rows < 1250, rows >= 1250:
        A = (F * np.expand_dims(np.where(is_small, 0.01, 1), 1 - axis)).astype("f4")
        b, M = np.ones(2500, "f4"), jcg.precond.jacobi(A)
        assert_like_dense(jcg.gmres, A, b, 1e-3, M=M)


@pytest.mark.slow
@may_fail
def test_a_field_that_drives_another_in_other_units():
    """The last move to the answer is as good as null, but for the short rows."""
    F, ones = convection(35, 35), np.ones(35**2)
    A = scipy.sparse.block_array([[F, 1e3 * scipy.sparse.diags_array(ones)], [None, F]])
    A, b = A.toarray().astype("f4"), np.r_[ones, 3e-4 * ones].astype("f4")
    truth = np.linalg.solve(A.astype("f8"), b)
    for restart in 30, 60, 100:
        solution = jcg.gmres(A, b, restart=restart)
        error = np.linalg.norm(solution.x - truth) / np.linalg.norm(truth)
        assert error < 1e-2 or not solution.converged
    assert solution.converged


@pytest.mark.slow
@both
@pytest.mark.parametrize(
    "make", [jcg.precond.jacobi, lambda A: jcg.precond.block_jacobi(A, 4)]
)
def test_jacobi_takes_rows_of_any_size_and_sign(solve, make):
    rows = (np.geomspace(1, 1e4, 20) * (-1) ** np.arange(20)).astype("f4")
    A = rows[:, None] * UPWIND
    assert_like_dense(solve, A, rows * RAMP, 1e-4, M=make(A))


@pytest.mark.slow
@both
def test_the_members_of_a_batch_stop_on_their_own(solve):
    sizes = np.float32([0, 0.3, 0.9, np.nan])[:, None, None]
    A, b = np.eye(40) - sizes * normal(40, 40) / 40**0.5, normal(40)
    solution = jax.vmap(solve, (0, None))(A, b)
    assert solution.converged.tolist() == [True, True, True, False]
    assert 1 == solution.steps[0] < solution.steps[1] < solution.steps[2]
    assert_close(solution.x[:3], np.linalg.solve(A[:3], b), 1e-4)


@pytest.mark.sweep
@may_fail
@pytest.mark.parametrize("solve", [jcg.cg, jcg.minres])
def test_a_symmetric_solver_that_fails_points_here(solve):
    solution = solve(convection(20, 1000), np.ones(400))
    assert not solution.converged and "jcg.gmres" in solution.message


@pytest.mark.parametrize("restart", [0, -1, 2.5])
def test_a_bad_restart_is_named(restart):
    with pytest.raises((TypeError, ValueError), match="restart must be a"):
        jcg.gmres(K, RAMP, restart=restart)
