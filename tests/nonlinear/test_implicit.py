"""Derivatives of minimisers, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jcg
from tests.problems import assert_close, normal


def energy(x, t):
    return jnp.sum(t * x**2 / 2 - x)


def passed(t, n=2):
    return jcg.nonlinear_cg(energy, jnp.zeros(n), (t,)).x.sum()


def captured(t):
    return jcg.nonlinear_cg(lambda x: energy(x, t), t * jnp.ones(2)).x.sum()


def auxiliary(t):
    def f(x):
        return energy(x, t), {"sum": x.sum(), "best": x.argmax(), "name": "F"}

    return jcg.nonlinear_cg(f, jnp.zeros(2), has_aux=True).aux["sum"]


def by_value(t):
    return -2 * jcg.nonlinear_cg(energy, jnp.zeros(2), (t,)).value


@pytest.mark.slow
@pytest.mark.parametrize("F", [passed, captured, auxiliary, by_value])
def test_first_and_second_order(F):
    """Each F is 2 / t."""
    derivatives = jax.jit(lambda t: (jax.jacfwd(F)(t), jax.hessian(F)(t)))(1.5)
    assert_close(derivatives, (-2 / 1.5**2, 4 / 1.5**3), 1e-4)


@pytest.mark.slow
def test_reverse_twice_through_a_batch_of_complex_problems(x64):
    def F(t):
        def f(z):
            return jnp.abs(z) ** 2 / 2 + t * z.real**2 / 2 - (z * (1 - 1j * t)).real

        z = jcg.nonlinear_cg(f, 1 + 1j, rtol=1e-12).x
        return z.real + z.imag**2

    ts = np.array([0.5, 2.0])
    second = jax.grad(lambda t: jax.vmap(jax.grad(F))(t).sum())(ts)
    assert_close(second, 2 / (1 + ts) ** 3 + 2, 1e-9)


@pytest.mark.slow
def test_memory_is_linear():
    gradient = jax.jit(jax.grad(lambda t: passed(t, 100_000))).lower(1.5).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 100 * 4 * 100_000
    assert gradient(1.5) == pytest.approx(-100_000 / 1.5**2, rel=1e-4)


@pytest.mark.slow
def test_unused_unknown():
    def first(t):
        return jcg.nonlinear_cg(lambda x: (x[0] - t) ** 2, jnp.zeros(2)).x[0]

    assert jax.grad(first)(1.5) == pytest.approx(1, rel=1e-5)


@pytest.mark.slow
def test_maximum_entropy_under_a_constraint(x64):
    """The minimiser is the softmax of c, times the total."""

    def solve(c, total):
        def f(x):
            return jnp.sum(x * (jnp.log(x) - c))

        constraint = jcg.Equality(np.ones((1, 5)), total[None])
        solution = jcg.nonlinear_cg(f, np.ones(5), constraint=constraint, rtol=1e-12)
        return solution.x[0], solution.multipliers[0], solution.value

    def truth(c, total):
        log_share = jnp.log(total) - jax.nn.logsumexp(c)
        return jnp.exp(c[0] + log_share), -1 - log_share, total * log_share

    def jacobian(f):
        return jax.jit(jax.jacrev(f, (0, 1)))(normal(5), np.array(2.0))

    assert_close(jacobian(solve), jacobian(truth), 1e-8)


@pytest.mark.slow
def test_saddle_point_fails_in_the_derivative():
    reports = []

    def gradient(**options):
        def F(t):
            def f(x):
                return (x[0] - t) ** 2 - 2 * (x[1] - t) ** 2

            return jcg.nonlinear_cg(f, jnp.zeros(2), **options).x.sum()

        return jax.block_until_ready(jax.grad(F)(0.0))

    gradient(derivative=jcg.Implicit(report=lambda status, *_: reports.append(status)))
    jax.effects_barrier()
    assert reports == [jcg.Status.NEGATIVE_CURVATURE]
    assert np.isnan(gradient(on_failure="nan"))


def decay(w):
    return odeint(lambda y, t, w: -w * y, jnp.ones(2), jnp.array([0.0, 1]), w)[1]


@pytest.mark.slow
def test_an_objective_with_only_a_reverse_rule():
    def total(data):
        def misfit(w):
            return jnp.sum((decay(w) - data) ** 2)

        return jcg.nonlinear_cg(misfit, jnp.ones(2)).x.sum()

    assert_close(jax.grad(total)(jnp.array([0.5, 0.25])), np.array([-2, -4]), 1e-3)


def test_curvature_of_a_model_with_only_a_reverse_rule():
    @jax.jit
    def products(w, v):
        H = jcg.optim.hessian(lambda w: jnp.sum(decay(w) ** 2), w)
        return H(v), jcg.optim.gauss_newton(decay, lambda y: y @ y, w)(v)

    w, v = np.array([0.5, 1], "f4"), np.array([1, -2], "f4")
    square = np.exp(-2 * w) * v
    assert_close(products(w, v), (4 * square, 2 * square), 1e-4)


@pytest.mark.slow
def test_the_value_of_a_minimum_runs_no_solve():
    reports = []
    derivative = jcg.Implicit(report=lambda *outcome: reports.append(outcome))
    options = {"on_failure": "nan", "derivative": derivative}

    def fit(target):
        def loss(p):
            return jnp.sum((p[0] @ p[1].T - target) ** 2)

        return jcg.nonlinear_cg(loss, normal(2, 6, 2, dtype="f4"), **options).value

    targets = normal(4, 6, 6, seed=1, dtype="f4")
    U, sigma, V = np.linalg.svd(targets)
    expected = 2 * (U[..., 2:] * sigma[:, None, 2:]) @ V[:, 2:]
    assert_close(list(map(jax.jit(jax.grad(fit)), targets)), list(expected), 1e-4)
    jax.effects_barrier()
    assert not reports
