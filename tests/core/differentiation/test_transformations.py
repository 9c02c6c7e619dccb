"""Derivatives under every transformation, against a dense solve."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jcg
from jcg import Status
from tests.problems import ONES, RAMP, D, G, K, assert_close, conditioned, normal
from tests.solvers import SOLVERS, every_solver, every_solver_with, solvers


def scanned(f):
    return lambda p: lax.scan(lambda q, _: (q + 0.1 * f(q), None), p, length=2)[0]


def total(f):
    return lambda p: jnp.sum(jnp.abs(f(p) + 1) ** 2)


def over_batch(f):
    return lambda p: jax.vmap(f)(jnp.stack([p, 2 * p]))


TRANSFORMATIONS = {
    "jacfwd": jax.jacfwd,
    "jacrev": jax.jacrev,
    "hessian": lambda f: jax.hessian(total(f)),
    "reverse twice": lambda f: jax.grad(total(jax.grad(total(f)))),
    "third order": lambda f: jax.jacfwd(jax.grad(total(jax.grad(total(f))))),
    "vmap of grad": lambda f: over_batch(jax.grad(total(f))),
    "grad of nested vmap": lambda f: jax.grad(total(over_batch(over_batch(f)))),
    "checkpoint in scan": lambda f: jax.grad(
        total(scanned(jax.checkpoint(jax.jit(f))))
    ),
}


def through(solve, dtype="f8"):
    """A function whose argument reaches a closure for A, and b."""
    A, c = conditioned(5, 10, dtype=dtype), normal(5, dtype=dtype)

    def f(p):
        x = solve(lambda v: A @ v + p**2 * v, c * jnp.sin(p))
        return x.real + 2 * x.imag

    return f


def dense(A, b):
    return jnp.linalg.solve(jax.vmap(A, 1, 1)(jnp.eye(len(b), dtype=b.dtype)), b)


def check(transform, solve, dtype="f8", **options):
    p = np.linspace(0.5, 1.5, 5)
    ours = through(lambda A, b: solve(A, b, rtol=1e-12, **options).x, dtype)
    truth = through(dense, dtype)
    assert_close(jax.jit(transform(ours))(p), jax.jit(transform(truth))(p), 1e-8)


@pytest.mark.sweep
@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_every_nesting(x64, name):
    check(TRANSFORMATIONS[name], jcg.cg, "c16", history=True)


@pytest.mark.slow
@every_solver
def test_every_solver_to_second_order_in_a_batch(x64, solve):
    check(lambda f: over_batch(jax.hessian(total(f))), solve, "c16", max_steps=2000)


@every_solver_with("Unrolled")
def test_unrolled_agrees_once_converged(x64, solve):
    check(jax.jacrev, solve, derivative=jcg.Unrolled(), max_steps=400)


@pytest.mark.parametrize("name", sorted(SOLVERS.keys() - solvers("Unrolled").keys()))
def test_unrolled_is_refused_where_steps_are_not_smooth(name):
    with pytest.raises(ValueError, match="does not take"):
        solvers()[name](K, ONES, derivative=jcg.Unrolled())


@pytest.mark.slow
def test_unrolled_in_a_batch_to_second_order(x64):
    transform = lambda f: over_batch(jax.hessian(total(f)))  # noqa: E731
    check(transform, jcg.cg, derivative=jcg.Unrolled(), history=True)


@every_solver
def test_solution_as_an_auxiliary_output(solve):
    def f(b):
        solution = solve(K, b)
        return solution.x.sum(), solution

    gradient, solution = jax.jacfwd(f, has_aux=True)(ONES)
    assert solution.converged
    assert_close(gradient, G, 1e-2)


@pytest.mark.slow
def test_only_some_leaves_have_tangents():
    def f(t):
        b = {"u": t**2 * ONES, "v": jnp.ones(5000)}
        return jnp.sum(jcg.cg(lambda v: v, b).x["u"] ** 2)

    assert jax.grad(jax.grad(f))(1.0) == pytest.approx(20 * 12)


def test_complex_parameters(x64):
    def loss(solve):
        def f(R, b):
            return jnp.abs(solve(R @ R.conj().T + jnp.eye(4), b).sum() + 1j) ** 2

        return jax.grad(f, (0, 1))(normal(4, 4, dtype="c16"), normal(4, dtype="c16"))

    ours = loss(lambda A, b: jcg.cg(A, b, rtol=1e-13).x)
    assert_close(ours, loss(jnp.linalg.solve), 1e-10)


@pytest.mark.parametrize("on_failure", ["status", "nan", "raise"])
def test_linear_transpose(on_failure):
    A, c = conditioned(6, 5, dtype="c8"), normal(6, dtype="c8")
    options = {"x0": c, "atol": 1.0, "rtol": 1e-6, "history": True}
    solve = lambda b: jcg.cg(A, b, on_failure=on_failure, **options).x  # noqa: E731
    assert_close(jax.linear_transpose(solve, c)(c), np.linalg.solve(A.T, c), 1e-5)


@every_solver_with("x0")
def test_warm_start_stays_out_of_the_derivative(solve):
    x0 = np.linalg.solve(K, 1e4 * RAMP)
    for mode in (jax.grad, jax.jacfwd):
        gradient = mode(lambda b: 1e-4 * solve(K, b, x0=x0, rtol=1e-5).x.sum())
        assert_close(gradient(1e4 * RAMP), 1e-4 * G, 1e-4)


@pytest.mark.parametrize("rtol", [None, 0.0])
def test_atol_stays_out_of_the_derivative(rtol):
    gradient = jax.grad(lambda b: 1e-7 * jcg.cg(K, b, rtol=rtol, atol=1e-6).x.sum())
    assert_close(gradient(RAMP), 1e-7 * G, 1e-3)


def test_tiny_cotangent():
    def loss(b):
        return 1e-14 * jcg.cg(1e6 * K, b, M=lambda v: v / 2.5e6).x.sum()

    assert_close(jax.grad(loss)(RAMP), 1e-20 * G, 1e-3)


@every_solver_with("x0", "M")
def test_start_and_preconditioner_have_no_derivative(solve):
    def f(t):
        return solve(t * K, ONES, x0=t * ONES, M=lambda v: v / t).x.sum()

    assert jax.grad(f)(2.0) == pytest.approx(-9.0, rel=1e-3)


@pytest.mark.slow
def test_report_hears_of_each_derivative_solve():
    reports = []

    def loss(b, **options):
        derivative = jcg.Implicit(report=lambda *r: reports.append(r), **options)
        return jcg.cg(K, b, max_steps=2, derivative=derivative).x.sum()

    assert np.isfinite(jax.grad(loss)(RAMP)).all()
    generous = jax.vmap(jax.grad(lambda b: b[0] * loss(b, max_steps=50, rtol=1e-6)))
    assert np.isfinite(generous(np.stack([RAMP, 2 * RAMP]))).all()
    jax.effects_barrier()
    assert [r[0] for r in reports] == [Status.MAX_STEPS] + 2 * [Status.CONVERGED]
    assert reports[0][1] == 2 and reports[0][2] > 1e-2 and reports[1][2] < 1e-5


def test_as_the_tangent_solve_of_custom_root():
    def root(p):
        return lax.custom_root(
            lambda y: D @ y - p,
            jnp.zeros(3),
            lambda f, y: p / np.diag(D),
            lambda g, y: jcg.cg(g, y).x,
        ).sum()

    assert_close(jax.grad(root)(jnp.ones(3)), np.array([1, 0.5, 0.25]), 1e-5)


def test_truncated_solve_unrolled():
    def f(b):
        return jcg.cg(D, b, max_steps=1, derivative=jcg.Unrolled()).x.sum()

    assert_close(
        jax.grad(f)(jnp.array([1.0, 2, 3])), np.array([0.495, 0.513, 0.116]), 2e-3
    )


def test_unrolled_past_convergence_is_finite():
    def f(t):
        options = {"rtol": 0, "max_steps": 80, "derivative": jcg.Unrolled()}
        return jcg.cg(t * K, RAMP, **options).x.sum()

    assert jax.grad(f)(1.0) == pytest.approx(-G @ RAMP, rel=1e-3)


def test_operator_that_scans_over_minibatches(x64):
    def gradient(solve):
        def loss(J):
            def A(v):
                return lax.scan(lambda s, j: (s + j.T @ (j @ v), None), v, J)[0]

            return solve(A, jnp.arange(6.0)).sum()

        return jax.grad(loss)(normal(3, 4, 6))

    ours = gradient(lambda A, b: jcg.cg(A, b, rtol=1e-12).x)
    assert_close(ours, gradient(dense), 1e-9)


def test_operator_that_cannot_be_transposed():
    def A(v):
        return jax.pure_callback(lambda v: K @ v, jax.typeof(v), v)

    assert_close(jax.grad(lambda b: jcg.cg(A, b).x.sum())(RAMP), G, 1e-3)


def test_operator_that_is_a_module():
    class Shifted(eqx.Module):
        shift: jax.Array
        order: jax.Array

        def __call__(self, v):
            return K @ v + self.shift * v[self.order]

    gradient = eqx.filter_grad(lambda A: jcg.cg(A, ONES, rtol=1e-6).x.sum())
    assert_close(gradient(Shifted(jnp.zeros(()), jnp.arange(20))).shift, -G @ G, 1e-4)


@every_solver
def test_nan_reaches_the_gradient(solve):
    assert np.isnan(jax.grad(lambda b: solve(K, b).x.sum())(np.nan * ONES)).all()
    assert np.isnan(jax.grad(lambda b: np.nan * solve(K, b).x.sum())(ONES)).all()


@every_solver
def test_no_host_callback_by_default(solve):
    gradient = jax.jit(jax.grad(lambda A: solve(A, ONES).x.sum()))
    assert "callback" not in gradient.lower(K).as_text()


@pytest.mark.slow
def test_memory_does_not_depend_on_the_step_limit():
    def temporaries(steps):
        gradient = jax.grad(lambda A: jcg.cg(A, ONES, max_steps=steps).x.sum())
        return jax.jit(gradient).lower(K).compile().memory_analysis().temp_size_in_bytes

    # XLA folds the limit into the program, which can save it a 64-byte scalar or two.
    assert abs(temporaries(10) - temporaries(10**6)) <= 128
