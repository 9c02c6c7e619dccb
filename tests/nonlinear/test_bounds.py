"""`nonlinear_cg` within a `Box`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcg
from jcg import Box, Equality, Status
from tests.problems import assert_close, may_fail, normal


def valley(p, stiffness=50.0):
    return stiffness * (p[1] - p[0] ** 2) ** 2 + (2 - p[0]) ** 2


@pytest.mark.sweep
@pytest.mark.parametrize(
    "options",
    [{"atol": 1e-4, "rtol": 0}, {}, {"rank": None}, {"line_search": "strong_wolfe"}],
)
def test_the_objective_is_never_evaluated_outside(options):
    lower, upper, seen = np.float32([-1.5, 0.5]), np.float32([1.5, 9]), []

    def watched(p):
        jax.debug.callback(seen.append, p)
        return valley(p)

    start = jnp.array([3.0, -2.0])
    solution = jcg.nonlinear_cg(watched, start, constraint=Box(lower, upper), **options)
    assert solution.converged and solution.active.tolist() == [1, 0]
    assert_close(
        (solution.x, solution.bound_multipliers), (np.r_[1.5, 2.25], np.r_[1, 0]), 1e-3
    )
    assert len(seen) > 3 and (np.clip(seen, lower, upper) == seen).all()


@pytest.mark.slow
def test_softmax_is_the_minimiser_of_entropy_on_a_simplex():
    simplex, y = (
        Box(0.0, equality=Equality(np.ones((1, 8)), 1.0)),
        normal(8, dtype="f4"),
    )
    layer = jcg.nn.ArgminLayer(lambda x, y: x @ (jnp.log(x) - y), constraint=simplex)
    assert_close(jax.jit(jax.jacrev(layer))(y), jax.jacrev(jax.nn.softmax)(y), 1e-4)


@pytest.mark.slow
def test_steps_stop_short_of_a_bound_where_the_objective_is_undefined(x64):
    simplex, y = Box(0.0, equality=Equality(np.ones((1, 50)), 1.0)), 3 * normal(50)
    solution = jcg.nonlinear_cg(
        lambda x: x @ (jnp.log(x) - y), 0 * y, constraint=simplex
    )
    assert solution.converged
    np.testing.assert_allclose(solution.x, jax.nn.softmax(y), rtol=1e-5)


@pytest.mark.slow
def test_objectives_that_are_singular_on_a_bound():
    def run(f, x0):
        return jcg.nonlinear_cg(f, np.float32(x0), constraint=Box(0.0))

    assert_close(run(lambda x: x @ jnp.log(x), [-1, 0, 2]).x, np.exp(-1), 1e-5)
    solution = run(lambda x: jnp.sqrt(x[0]) + (x[1] - 1) ** 2, [1, 3])
    assert solution.converged
    assert_close(solution.x, np.r_[0, 1], 1e-6)


@pytest.mark.slow
def test_derivatives_in_a_bound_and_a_parameter(x64):
    def results(top, pull):
        def f(p):
            return valley(p) - pull * p[1], p[1]

        box = Box(upper=jnp.stack([top, jnp.inf]))
        s = jcg.nonlinear_cg(f, jnp.zeros(2), constraint=box, has_aux=True)
        return jnp.stack([s.x[1], s.aux, s.value, s.bound_multipliers[0]])

    def exact(top, pull):
        y = top**2 + pull / 100
        value = valley([top, y]) - pull * y
        return jnp.stack([y, y, value, 2 * (2 - top) + 2 * pull * top])

    def both(f):
        first = jax.jacrev(lambda v: f(*v))
        return first(jnp.array([1.5, 0.3])), jax.jacfwd(first)(jnp.array([1.5, 0.3]))

    assert_close(jax.jit(lambda: both(results))(), both(exact), 1e-8)


@pytest.mark.slow
def test_a_stiff_valley_does_not_hold_x_on_a_bound_by_rounding():
    def run(stiffness, low):
        def f(p):
            return stiffness * (p[1] - 3 * p[0]) ** 2 + (p[0] - 2) ** 2

        box = Box(jnp.stack([low, -jnp.inf]))
        return jcg.nonlinear_cg(f, jnp.stack([low, 3 * low]), constraint=box)

    lows = np.linspace(1.9, 2.1, 20, dtype="f4")
    solution = jax.jit(jax.vmap(run, (None, 0)))(np.float32(3e4), lows)
    assert solution.converged.all()
    assert_close(solution.x[:, 0], np.maximum(lows, 2), 2e-3)


@pytest.mark.slow
def test_a_maximum_on_a_bound_is_left():
    x = jcg.nonlinear_cg(lambda x: -x @ x, np.zeros(1, "f4"), constraint=Box(-1, 0)).x
    assert x == -1


@pytest.mark.slow
@may_fail
def test_failures():
    @jax.jit
    def run(lower, upper):
        return jcg.nonlinear_cg(jnp.sum, jnp.ones(3), constraint=Box(lower, upper))

    assert run(1.0, 0.0).status == Status.INFEASIBLE
    assert not run(-np.inf, 1.0).converged
    assert run(-2.0, 1.0).converged and run(-2.0, 1.0).value == -6
