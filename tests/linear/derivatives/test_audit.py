"""The derivative of a solve that converged is right, or it is NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jcg
from tests.problems import (
    ONES,
    RAMP,
    G,
    K,
    assert_close,
    may_fail,
    neumann,
    normal,
    tridiagonal,
)
from tests.solvers import every_solver, every_solver_with


def assert_right_or_nan(actual, expected, tolerance):
    if not np.isnan(actual).all():
        assert_close(actual, expected, tolerance)


def with_boundary_rows(k):
    inner = k * tridiagonal(8) + jnp.eye(8)
    return inner.at[jnp.array([0, 7])].set(jnp.eye(8)[jnp.array([0, 7])])


INSIDE = np.float32([0, 1, 1, 1, 1, 1, 1, 0])


@every_solver
def test_default_derivatives_are_accurate(solve):
    assert_close(jax.grad(lambda b: solve(K, b).x.sum())(RAMP), G, 1e-5)


@every_solver_with("Krylov")
def test_a_semidefinite_system_spoils_one_member_alone(solve):
    def gradient(weights):
        return jax.grad(lambda f: weights @ solve(neumann(4), f - f.mean()).x)(RAMP[:4])

    outside, inside = jax.jit(jax.vmap(gradient))(
        np.float32([[1, 0, 0, 0], [1, 0, 0, -1]])
    )
    assert_right_or_nan(outside, np.array([0.875, 0.125, -0.375, -0.625]), 1e-4)
    assert_close(inside, np.array([1.5, 0.5, -0.5, -1.5]), 1e-4)


def test_conjugate_directions_on_a_semidefinite_system():
    def first(f):
        return jcg.conjugate_directions(neumann(4), f - f.mean(), np.eye(4)).x[0]

    # The last direction is not needed, so x ends in a zero.
    assert_close(jax.grad(first)(RAMP[:4]), np.array([1.5, 0.5, -0.5, -1.5]), 1e-5)


@every_solver_with("residual")
def test_boundary_rows_that_break_symmetry(solve):
    def total(k):
        solution = solve(with_boundary_rows(k), INSIDE)
        return solution.x.sum(), solution.converged

    def truth(k):
        return jnp.linalg.solve(with_boundary_rows(k), INSIDE).sum()

    gradient = jax.jit(jax.grad(total, has_aux=True))
    results = [(k, *gradient(k)) for k in (0.1, 1.0, 10.0)]
    assert results[0][2] and np.isfinite(results[0][1])
    for k, derivative, converged in results:
        if converged:
            assert_right_or_nan(derivative, jax.grad(truth)(k), 1e-4)


@pytest.mark.parametrize("rtol", [None, 1e-5])
def test_a_mildly_unsymmetric_matrix_gets_its_true_gradient(rtol):
    """With b for the cotangent, ⟨g, x⟩ = ⟨λ, b⟩ would hold for the wrong λ too."""
    A = K + np.float32(0.02) * np.eye(20, k=1, dtype="f4")
    gradient = jax.grad(lambda b: RAMP @ jcg.cg(A, b, rtol=rtol).x)(RAMP)
    assert_close(gradient, np.linalg.solve(A.T, RAMP), 1e-4)


def test_rows_that_fix_boundary_values():
    inside = np.float32([0, *14 * [1], 0])
    A = inside[:, None] * tridiagonal(16, 3) + np.diag(1 - inside)

    def gradient(solve):
        return jax.grad(lambda f: jnp.sum(solve(A, inside * f) ** 2))(RAMP[:16])

    assert_close(gradient(lambda *p: jcg.cg(*p).x), gradient(jnp.linalg.solve), 1e-5)


@pytest.mark.slow
def test_second_derivative_in_an_unsymmetric_direction():
    skew = np.eye(20, k=1, dtype="f4") - np.eye(20, k=-1, dtype="f4")

    def curvature(solve):
        return jax.hessian(lambda c: solve(K + c * skew, RAMP).sum())(0.0)

    assert_close(curvature(lambda *p: jcg.cg(*p).x), curvature(jnp.linalg.solve), 1e-4)


@pytest.mark.slow
def test_gradient_in_boundary_values_that_are_constraints():
    def total(d):
        ends = jcg.Equality(np.eye(8)[[0, -1]], d)
        return jcg.projected_cg(with_boundary_rows(1.0), INSIDE, ends).x.sum()

    truth = np.linalg.inv(with_boundary_rows(1.0)).sum(0)[[0, -1]]
    assert_close(jax.grad(total)(ONES[:2]), truth, 1e-5)


@pytest.mark.slow
def test_a_cotangent_that_is_only_rounding():
    """In a pressure projection it is the divergence of a field that has none."""

    def slope(p):
        return jnp.stack([jnp.roll(p, -1, 0) - p, jnp.roll(p, -1, 1) - p])

    def outflow(u):
        return jnp.roll(u[0], 1, 0) - u[0] + jnp.roll(u[1], 1, 1) - u[1]

    def energy(u):
        free = u - slope(jcg.cg(lambda p: outflow(slope(p)), outflow(u)).x)
        return jnp.sum(free**2) / 2, free

    fields = normal(8, 2, 16, 16, dtype="f4")
    gradient, free = jax.jit(jax.vmap(jax.grad(energy, has_aux=True)))(fields)
    assert_close(gradient, free, 1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("M", [None, np.diag(RAMP[:12] ** 3)])
def test_a_cotangent_outside_the_range_of_a_constant_matrix(M):
    """With M the answer is not the shortest, and the gradient must follow it."""

    def first(f):
        return jcg.cg(neumann(12), f - f.mean(), M=M).x[0]

    root = np.eye(12) if M is None else np.sqrt(M.astype("f8"))
    row = (root @ np.linalg.pinv(root @ neumann(12) @ root, 1e-10) @ root)[0]
    assert_close(jax.grad(first)(RAMP[:12]), row - row.mean(), 1e-4)


def by_callback(A, v):
    return jax.pure_callback(lambda v: A @ v, jax.typeof(v), v)


def by_while_loop(A, v):
    return lax.while_loop(lambda s: s[0], lambda s: (False, A @ s[1]), (True, v))[1]


def by_custom_vjp(A, v):
    product = jax.custom_vjp(lambda v: by_callback(A, v))
    product.defvjp(lambda v: (product(v), None), lambda _, g: (by_callback(A.T, g),))
    return product(v)


def by_linear_solve(A, v):
    inverse = np.linalg.inv(A)
    return lax.custom_linear_solve(lambda u: inverse @ u, v, lambda _, u: A @ u)


def by_branch(A, v):
    return lax.cond(v[0] > 0, lambda: A @ v, lambda: -A @ -v)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "product", [by_callback, by_while_loop, by_custom_vjp, by_linear_solve, by_branch]
)
def test_an_operator_that_cannot_be_transposed(product):
    gradient = jax.grad(lambda b: jcg.cg(lambda v: product(K, v), b).x.sum())
    assert_close(gradient(RAMP), G, 1e-5)


@pytest.mark.parametrize("product", [by_callback, by_while_loop, by_linear_solve])
def test_a_missing_adjoint_is_asked_for(product):
    with pytest.raises(TypeError, match="adjoint="):
        jcg.least_squares(lambda v: product(K, v), ONES)


def test_a_fault_in_the_users_rule_is_not_hidden():
    product = jax.custom_vjp(lambda v: K @ v)
    product.defvjp(lambda v: (K @ v, {}), lambda saved, g: (saved["K"] @ g,))
    with pytest.raises(KeyError, match="K"):
        jax.grad(lambda b: jcg.cg(product, b).x.sum())(RAMP)


def test_asymmetry_of_an_operator_that_cannot_be_transposed():
    A = np.asarray(with_boundary_rows(1.0))
    gradient = jax.grad(lambda b: jcg.cg(lambda v: by_callback(A, v), b).x.sum())
    assert np.isnan(gradient(INSIDE)).all()


@pytest.mark.slow
def test_an_affine_operator_has_no_wrong_derivative():
    """The transpose has no constant term. A tangent solve has, and must notice it."""

    def total(b, constant=0.001):
        return 1e-3 * jcg.cg(lambda v: 2 * v + constant, b).x.sum()

    def tangent(constant):
        return jax.jvp(lambda b: total(b, constant), (RAMP,), (1e-3 * ONES,))[1]

    assert_close(jax.grad(total)(RAMP), 5e-4, 1e-4)
    assert_close(tangent(0.0), 1e-5, 1e-4)
    assert np.isnan(tangent(0.001))


@pytest.mark.slow
def test_the_policy_for_derivatives():
    def gradient(**options):
        def first(k):
            return jcg.cg(k * neumann(4), np.float32([1, 0, 0, -1]), **options).x[0]

        return jax.grad(first)(1.0)

    assert np.isnan(gradient()).all()
    for policy in ("status", "nan", "raise"):
        unchecked = jcg.Implicit(on_failure="status")
        assert np.isfinite(gradient(on_failure=policy, derivative=unchecked)).all()
    for options in (
        {"on_failure": "raise"},
        {"derivative": jcg.Implicit(on_failure="raise")},
    ):
        with pytest.raises(RuntimeError, match="derivative solve"):
            jax.block_until_ready(gradient(**options))
    with pytest.raises(ValueError, match=r"Implicit\.on_failure"):
        jcg.Implicit(on_failure="ignore")


@pytest.mark.sweep
@pytest.mark.parametrize(
    "options", [{}, {"rtol": 1e-6}, {"rtol": 1e-6, "on_failure": "raise"}]
)
def test_a_stall_at_rounding_is_no_failure(options):
    A, reports = tridiagonal(400), []
    derivative = jcg.Implicit(report=lambda *report: reports.append(report))
    weights = np.sin(0.006 * np.arange(400) + 0.3).astype("f4")

    def loss(b):
        return weights @ jcg.cg(A, b, derivative=derivative, **options).x

    gradient = jax.grad(loss)(A @ np.float32((-1) ** np.arange(400)))
    jax.effects_barrier()
    assert reports[0][0] == (jcg.Status.STAGNATED if options else jcg.Status.CONVERGED)
    assert_close(gradient, np.linalg.solve(A.astype("f8"), weights), 1e-3)


@pytest.mark.slow
@every_solver_with("x0")
def test_a_small_step_limit_is_not_inherited(solve):
    d = np.geomspace(1, 100, 20, dtype="f4")

    def total(t):
        solution = solve(np.diag(d), d * t, x0=RAMP, max_steps=3)
        return solution.x.sum(), solution.converged

    for mode in (jax.grad, jax.jacfwd):
        gradient, converged = mode(total, has_aux=True)(RAMP)
        assert converged
        assert_close(gradient, ONES, 1e-4)


@pytest.mark.sweep
@may_fail
@pytest.mark.parametrize("rtol", [None, 0])
def test_a_failure_or_a_budget_keeps_its_truncated_derivative(rtol):
    gradient = jax.grad(lambda b: jcg.cg(K, b, rtol=rtol, max_steps=2).x.sum())(RAMP)
    assert_close(gradient, jcg.cg(K, ONES, rtol=0, max_steps=2).x, 1e-6)


def scaling_by(d):
    @jax.custom_vjp
    def product(v):
        return d * v

    product.defvjp(lambda v: (d * v, None), lambda _, g: (d * g,))
    return product


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jcg.Unrolled(), jcg.Implicit()], ids=repr)
def test_operators_with_other_rules_share_no_program(derivative):
    for d in (np.float32([1, 2, 3]), np.float32([9, 5, 2])):

        def total(b, d=d):
            return jcg.cg(scaling_by(d), b, derivative=derivative).x.sum()

        assert_close(jax.value_and_grad(total)(ONES[:3]), (np.sum(1 / d), 1 / d), 1e-4)


@pytest.mark.slow
def test_a_rule_whose_captured_value_changes_is_not_stale():
    product = jax.custom_vjp(lambda t, v: t * v)
    product.defvjp(
        lambda t, v: (t * v, (t, v)), lambda s, g: (gain * g @ s[1], s[0] * g)
    )
    for gain in (1.0, 3.0):
        gradient = jax.grad(lambda t: jcg.cg(lambda v: product(t, v), ONES).x[0])
        assert gradient(jnp.float32(1)) == pytest.approx(-gain)


@pytest.mark.slow
def test_constraints_with_other_rules_share_no_program():
    for d in (np.float32([1, 2, 0]), np.float32([0, 5, 2])):
        total = jcg.Equality(lambda x, d=d: scaling_by(d)(x).sum(), 1.0)
        assert_close(
            jcg.projected_cg(np.eye(3), np.zeros(3), total).x, d / (d @ d), 1e-5
        )


@pytest.mark.slow
def test_rules_that_differ_only_in_second_order_share_no_program():
    def with_curvature(c):
        slope = jax.custom_jvp(lambda t: jnp.ones_like(t))
        slope.defjvp(lambda p, t: (slope(*p), c * t[0]))
        f = jax.custom_jvp(lambda t: t)
        f.defjvp(lambda p, t: (f(*p), slope(*p) * t[0]))
        return f

    for c in (1.0, 5.0):

        def x(t, f=with_curvature(c)):  # noqa: B008
            return jcg.cg(lambda v: f(t) * v, jnp.ones(())).x

        assert jax.grad(jax.grad(x))(jnp.float32(1)) == pytest.approx(2 - c)


def test_operators_with_the_same_rules_share_their_program(compilations):
    gradient = jax.grad(lambda b: jcg.cg(lambda v: jax.nn.relu(b[0]) * v, b).x.sum())
    gradient(RAMP)
    compilations.clear()
    assert_close(np.asarray(gradient(2 * RAMP))[1:], 0.5, 1e-6)
    assert not compilations


SMALL = np.float32([[4, 1], [1, 3]])
IN_SCAN = {
    "atol": lambda b: jcg.cg(SMALL, b, atol=1e-8).x,
    "directions": lambda b: jcg.conjugate_directions(SMALL, b, np.eye(2)).x,
    "projected": lambda b: (
        jcg.projected_cg(SMALL, b, jcg.Subspace(np.eye(2)), atol=1e-8).x
    ),
    "boundary": lambda b: jcg.trust_region_cg(SMALL, b + 1, 0.1).x * (1 + b),
    "nonlinear": lambda b: jcg.nonlinear_cg(lambda x: x @ SMALL @ x / 2 - b @ x, b).x,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_SCAN)
def test_second_derivatives_inside_scan(name):
    def curvature(solve):
        def twice(q):
            def once(q, _):
                return jnp.sum(solve(q * jnp.array([1.0, 2.0])) ** 2), None

            return lax.scan(once, q, length=2)[0]

        return jax.jit(lambda t: jax.jvp(jax.grad(twice), (1.0,), (t,))[1])(1e-9)

    def truth(b):
        if name == "boundary":
            return 0.1 * (b + 1) / jnp.linalg.norm(b + 1) * (1 + b)
        return jnp.linalg.solve(SMALL, b)

    assert_close(curvature(IN_SCAN[name]), curvature(truth), 1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("count", [20, 5])
def test_linear_transpose_of_conjugate_directions(count):
    U = np.eye(20, count, dtype="f4")
    transpose = jax.linear_transpose(
        lambda b: jcg.conjugate_directions(K, b, U).x, ONES
    )
    assert_close(transpose(RAMP), U @ np.linalg.solve(U.T @ K @ U, U.T @ RAMP), 1e-5)


@pytest.mark.slow
def test_a_trust_region_of_no_size():
    def total(b, radius):
        return jcg.trust_region_cg(K, b, radius).x.sum()

    in_b, in_radius = jax.grad(total, (0, 1))(RAMP, 0.0)
    assert not in_b.any()
    assert_close(in_radius, RAMP.sum() / np.linalg.norm(RAMP), 1e-6)


def test_unrolled_conjugate_directions_store_a_few_vectors_a_step():
    n, count = 5000, 100

    def total(a, U):
        options = {"derivative": jcg.Unrolled()}
        return jcg.conjugate_directions(lambda v: a * v, a, U, **options).x.sum()

    shapes = (jax.ShapeDtypeStruct(shape, "f4") for shape in ((n,), (n, count)))
    program = jax.jit(jax.grad(total)).lower(*shapes).compile()
    assert program.memory_analysis().temp_size_in_bytes < 10 * count * 4 * n


@pytest.mark.slow
def test_unrolled_conjugate_directions_differentiate_the_steps_taken():
    U = normal(20, 8, dtype="f4")

    def ours(A, U):
        options = {"rtol": 0, "max_steps": 5, "derivative": jcg.Unrolled()}
        return jcg.conjugate_directions(A + A.T, RAMP, U, **options).x.sum()

    def truth(A, U):
        U = U[:, :5]
        return (U @ jnp.linalg.solve(U.T @ (A + A.T) @ U, U.T @ RAMP)).sum()

    assert_close(jax.grad(ours, (0, 1))(K, U), jax.grad(truth, (0, 1))(K, U), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("skew", [0, 0.02])
def test_a_cotangent_along_b_reuses_the_answer_if_that_is_right(skew, x64):
    A, b, steps = tridiagonal(20) + np.eye(20) + skew * np.eye(20, k=1), normal(20), []
    derivative = jcg.Implicit(report=lambda status, count, norm: steps.append(count))

    def loss(load):
        M = jcg.precond.jacobi(A)
        return -3 * b @ jcg.cg(A, load, M=M, rtol=1e-9, derivative=derivative).x

    assert_close(jax.grad(loss)(b), np.linalg.solve(A.T, -3 * b), 1e-8)
    jax.effects_barrier()
    assert (steps == [0]) == (skew == 0)
