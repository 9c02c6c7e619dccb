"""Derivatives of fixed points and roots, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint

import jcg
from tests.problems import RAMP, assert_close, normal, tridiagonal
from tests.roots.test_search import both


@both
def test_args_closures_and_aux(solve):
    def f(a, c):
        def heron(x, a):
            return (x + a * c / x) / 2, {"cube": x**3, "name": "heron"}

        solution = solve(heron, 1.0, (a,), has_aux=True)
        assert solution.aux["name"] == "heron"
        return solution.aux["cube"]

    def exact(a, c):
        return (a * c) ** 1.5

    ours, truth = (jax.value_and_grad(g, (0, 1))(2.0, 3.0) for g in (f, exact))
    assert_close(ours, truth, 1e-5)


@pytest.mark.slow
@both
def test_third_order_in_a_scan(x64, solve):
    def twice(root):
        return lambda a: lax.scan(lambda a, _: (1 + root(a), None), a, length=2)[0]

    def third(f):
        return jax.jacfwd(jax.grad(jax.grad(f)))(2.0)

    ours = twice(lambda a: solve(lambda x: (x + a / x) / 2, 1.0).x)
    assert_close(third(ours), third(twice(jnp.sqrt)), 1e-8)


@both
def test_a_free_shift_has_a_gradient_only_if_the_loss_ignores_it(solve):
    P = np.exp(normal(20, 20, dtype="f4"))
    P = (P + P.T) / (P + P.T).sum(1).max()
    P += np.diag(1 - P.sum(1))

    def loss(b, weights):
        solution = solve(lambda x: P @ x + b - b.mean(), 0 * b)
        return solution.x @ weights, solution.converged

    weights = np.stack([RAMP - RAMP.mean(), RAMP])
    slopes, converged = jax.vmap(jax.grad(loss, has_aux=True), (None, 0))(RAMP, weights)
    assert converged.all() and np.isnan(slopes[1]).all()
    assert_close(slopes[0], np.linalg.pinv(np.eye(20) - P, 1e-5) @ weights[0], 1e-4)


def test_a_budget_of_newton_steps_does_not_cut_the_adjoint_short():
    A = tridiagonal(50)

    def total(b):
        return jcg.root(lambda x: A @ x - b, 0 * b, rtol=0, max_steps=3).x.sum()

    ones = np.ones(50, "f4")
    assert_close(jax.grad(total)(ones), np.linalg.solve(A, ones), 1e-3)


@pytest.mark.slow
@both
def test_forward_mode_through_a_while_loop(solve):
    def x(a):
        def f(x):
            twice = lax.while_loop(
                lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] / 2 + a), (0, x)
            )
            return twice[1]

        return solve(f, 0.0).x

    assert jax.jacfwd(x)(1.0) == pytest.approx(2, rel=1e-4)


@jax.custom_vjp
def squash(x):
    return jnp.tanh(x)


squash.defvjp(lambda x: (jnp.tanh(x),) * 2, lambda y, g: (g * (1 - y**2),))


@both
def test_a_function_with_only_a_reverse_rule(solve):
    W, x = normal(8, 8, dtype="f4") / 5, normal(3, 8, dtype="f4")

    def gradient(layer):
        return jax.grad(lambda W: jax.vmap(layer, (None, 0))(W, x).sum())(W)

    ours = gradient(lambda W, x: solve(lambda z: squash(W @ z + x), 0 * x).x)
    unrolled = gradient(
        lambda W, x: lax.fori_loop(0, 60, lambda _, z: jnp.tanh(W @ z + x), 0 * x)
    )
    assert_close(ours, unrolled, 1e-4)


@pytest.mark.slow
@both
def test_a_periodic_orbit_through_odeint(solve):
    """y' = u - a y returns to y = u / a."""

    def orbit(a, u):
        def period(y):
            return odeint(lambda y, _, a, u: u - a * y, y, jnp.arange(2.0), a, u)[1]

        return solve(period, 0.0).x

    def total(a):
        return jax.vmap(orbit, (None, 0))(a, jnp.array([1.0, 3.0])).sum()

    assert_close(jax.value_and_grad(total)(2.0), (2.0, -1.0), 1e-3)


@pytest.mark.slow
@both
def test_a_million_unknowns_take_memory_in_proportion(solve):
    def total(shift):
        return solve(lambda x: jnp.roll(x, 1) / 2 + shift, 0 * shift).x.sum()

    shift = normal(10**6, dtype="f4")
    gradient = jax.jit(jax.grad(total)).lower(shift).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 150 * shift.nbytes
    assert_close(gradient(shift), 2.0, 1e-4)


@pytest.mark.slow
def test_an_adjoint_that_piles_up_before_it_falls():
    """Each of 300 states in a row leads to the next, and only the last pays."""

    def total(rewards):
        def bellman(v):
            return rewards + 0.995 * jnp.append(v[1:], v[-1])

        return jcg.fixed_point(bellman, 0 * rewards).x.sum()

    moves = np.eye(300)[np.r_[1:300, 299]]
    visits = np.linalg.solve(np.eye(300) - 0.995 * moves.T, np.ones(300))
    assert_close(jax.grad(total)(jnp.eye(300)[-1]), visits, 1e-3)


@pytest.mark.slow
def test_a_failed_adjoint_is_nan_for_its_member_alone():
    def total(b, rates):
        short = jcg.Implicit(max_steps=12)
        return jcg.fixed_point(lambda x: rates * x + b, 0 * b, derivative=short).x.sum()

    rates = np.float32([np.full(20, 0.1), np.linspace(-0.99, 0.99, 20)])
    slopes = jax.vmap(jax.grad(total), (None, 0))(RAMP, rates)
    assert_close(slopes[0], 1 / 0.9, 1e-5)
    assert np.isnan(slopes[1]).all()
