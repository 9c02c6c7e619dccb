"""Nonlinear CG finds minima that are known in closed form, and says when it has not."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcg
from jcg import Status
from jcg._nonlinear.beta import RULES
from tests.problems import assert_close, conditioned, may_fail, normal, numpy_cg

pytestmark = may_fail

START, MINIMUM = np.array([-1, 2], "f4"), np.array([2, 4])


def valley(p):
    return 50 * (p[1] - p[0] ** 2) ** 2 + (2 - p[0]) ** 2


@pytest.mark.sweep
@pytest.mark.parametrize("beta", RULES)
@pytest.mark.parametrize("rank", [None, 3])
def test_every_rule_is_linear_cg_on_a_quadratic(x64, beta, rank):
    A, M, b = conditioned(20, 50), conditioned(20, 3, seed=1), normal(20)
    exact = jcg.LineSearch(curvature=1e-9)
    solution = jcg.nonlinear_cg(
        lambda x: x @ A @ x / 2 - b @ x,
        np.zeros(20),
        beta=beta,
        line_search=exact,
        M=M,
        rank=rank,
        restart=None,
        rtol=0,
        max_steps=8,
        history=True,
    )
    x, *_ = numpy_cg(A, b, M, 8)
    assert_close(solution.x, x[-1], 1e-7)
    history = solution.history
    assert_close(history.value[1:], [np.sum(x @ A * x, 1) / 2 - x @ b], 1e-8)
    assert_close(history.gradient_norm[1:], abs(x @ A - b).max(1), 1e-7)
    assert_close(history.step[1:], np.linalg.norm(np.diff(x, axis=0), axis=1), 1e-7)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "options",
    [
        {"line_search": "armijo"},
        {"line_search": "armijo", "rank": None, "restart": "descent"},
        {
            "line_search": "wolfe",
            "beta": "dai_yuan",
            "rank": None,
            "restart": "periodic",
        },
        {"line_search": "strong_wolfe", "beta": "fletcher_reeves"},
        {"beta": "polak_ribiere", "rank": None, "restart": ("powell", "descent")},
        {"beta": lambda p: jnp.clip(p.gy / p.dy, 0, p.gg / p.dy), "rank": None},
    ],
)
def test_choices(x64, options):
    solution = jcg.nonlinear_cg(valley, START.astype("f8"), **options)
    assert solution.converged
    assert_close(solution.x, MINIMUM, 1e-4)


def test_periodic_restart_is_a_gradient_step(x64):
    def path(steps):
        options = {"rank": None, "restart": "periodic", "rtol": 0, "max_steps": steps}
        return jcg.nonlinear_cg(valley, START.astype("f8"), **options).x

    def sine(k):
        step, gradient = path(k + 1) - path(k), jax.grad(valley)(path(k))
        return abs(np.linalg.det([step, gradient])) / np.linalg.norm(
            np.outer(step, gradient)
        )

    assert sine(2) < 1e-10 < 1e-3 < sine(1)


def test_valley_at_any_scale_and_offset():
    solve = jax.jit(lambda a, c: jcg.nonlinear_cg(lambda p: a * valley(p) + c, START))
    for scale, offset in [(1, 0), (1e-25, 0), (1e25, 0), (1, 1e7), (1e-6, -1)]:
        solution = solve(float(scale), float(offset))
        assert solution.converged and solution.evaluations < 150
        assert_close(solution.x, MINIMUM, 1e-2)


def test_trial_step_leaves_the_domain():
    solution = jcg.nonlinear_cg(
        lambda x: jnp.sum(20 * x - jnp.log(x)), np.array([1, 2])
    )
    assert solution.converged
    assert_close(solution.x, 0.05, 1e-4)


def test_flat_objective():
    x = jcg.nonlinear_cg(lambda x: 1e-6 * jnp.sum((x - 3) ** 2), np.zeros(4)).x
    assert_close(x, 3.0, 1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_start_at_the_minimiser(x64, dtype):
    again = jcg.nonlinear_cg(valley, jcg.nonlinear_cg(valley, START.astype(dtype)).x)
    assert again.converged and again.evaluations <= 5


def test_nonfinite_start():
    solution = jcg.nonlinear_cg(lambda x: jnp.sum((x - 1) ** 2), np.array([np.nan, 0]))
    assert solution.status == Status.NONFINITE and solution.evaluations == 1
    assert np.isnan(solution.x).all() and np.isnan(solution.value)


@pytest.mark.slow
def test_complex_unknowns():
    def f(z):
        return jnp.abs(z[0] - 1 - 2j) ** 2 + 3 * jnp.abs(z[1] + 1j) ** 2

    assert_close(
        jcg.nonlinear_cg(f, np.full(2, 0.5 + 0j)).x, np.array([1 + 2j, -1j]), 1e-4
    )


@pytest.mark.slow
def test_model_as_the_unknown():
    model = eqx.nn.MLP(3, "scalar", 4, 0, key=jax.random.key(0))
    X, y = normal(30, 3, dtype="f4"), normal(30, seed=1, dtype="f4")
    fit = eqx.filter_jit(jcg.nonlinear_cg)
    fitted = fit(lambda m, X: jnp.mean((jax.vmap(m)(X) - y) ** 2), model, (X,)).x
    expected = np.linalg.lstsq(np.c_[X, np.ones(30)], y)[0]
    assert_close(fitted.layers[0].weight[0], expected[:3], 1e-3)


@pytest.mark.sweep
@pytest.mark.parametrize("line_search", ["armijo", "approximate_wolfe"])
@pytest.mark.parametrize("f", [jnp.sum, lambda x: -jnp.sum(x**2)])
def test_unbounded_below(f, line_search):
    solution = jcg.nonlinear_cg(f, np.ones(2), line_search=line_search)
    assert solution.status == Status.LINE_SEARCH_FAILED and solution.value < -1e6


def test_failed_search_returns_the_best_point_and_counts_every_call():
    seen = []

    def kinked(x):
        value = jnp.sum(jnp.hypot(x - 0.3, 1e-20) + 0.1 * jnp.sin(x))
        jax.debug.callback(seen.append, value)
        return value

    solution = jcg.nonlinear_cg(kinked, START, line_search="strong_wolfe", rtol=1e-3)
    jax.effects_barrier()
    assert solution.status == Status.LINE_SEARCH_FAILED
    assert solution.evaluations == len(seen)
    # Values that differ by rounding count as equal.
    assert_close(solution.value, min(seen), 10 * np.finfo("f4").eps)


@pytest.mark.slow
def test_max_evaluations_is_a_bound():
    limits = np.arange(1, 30)
    solutions = jax.vmap(lambda k: jcg.nonlinear_cg(valley, START, max_evaluations=k))(
        limits
    )
    np.testing.assert_array_equal(solutions.evaluations, limits)
    assert (solutions.status == Status.MAX_STEPS).all()


def test_unattainable_tolerance_ends_soon():
    A, b = conditioned(30, 100, dtype="f4"), normal(30, dtype="f4")

    def f(x):
        return x @ A @ x / 2 - b @ x

    solution = jcg.nonlinear_cg(f, 0 * b, rtol=1e-12)
    assert solution.status in (Status.STAGNATED, Status.LINE_SEARCH_FAILED)
    assert solution.evaluations < 3000
    assert_close(solution.x, np.linalg.solve(A, b), 1e-4)
    budget = jcg.nonlinear_cg(f, 0 * b, rtol=0, atol=0, max_steps=500, on_failure="nan")
    assert_close(budget.x, np.linalg.solve(A, b), 1e-4)


def test_indefinite_preconditioner():
    solution = jcg.nonlinear_cg(valley, START, M=-np.eye(2))
    assert solution.status == Status.INDEFINITE_PRECONDITIONER


@pytest.mark.slow
def test_members_of_a_batch_are_independent():
    centres = np.r_[normal(299), np.nan].astype("f4")
    solve = jax.vmap(
        lambda c: jcg.nonlinear_cg(lambda x: jnp.sum(jnp.cosh(x - c)), START)
    )
    solution = solve(centres)
    assert solution.converged[:-1].all() and solution.status[-1] == Status.NONFINITE
    np.testing.assert_allclose(solution.x[:, 0], centres, atol=1e-3)


@pytest.mark.slow
def test_objective_is_traced_once_and_compiled_once(compilations):
    traces = []

    def f(x, c):
        traces.append(1)
        return jnp.sum(jax.nn.softplus(x - c) + x**2)

    jax.grad(lambda c: jcg.nonlinear_cg(f, START, (c,)).x.sum())(1.0)
    assert len(traces) == 1
    jcg.nonlinear_cg(f, START, (START,))
    compilations.clear()
    jcg.nonlinear_cg(f, START, (2 * START,))
    assert not compilations


@pytest.mark.slow
def test_gradient_is_orthogonal_to_the_constraint(x64):
    B, d = normal(3, 8), normal(3, seed=1)

    def f(x):
        return jnp.sum(jnp.exp(x) + x**2)

    solution = jcg.nonlinear_cg(
        f, np.zeros(8), constraint=jcg.Equality(B, d), rtol=1e-12
    )
    assert_close(B @ solution.x, d, 1e-14)
    assert_close(jax.grad(f)(solution.x), -B.T @ solution.multipliers, 1e-11)
    contradictory = jcg.Equality(np.ones((2, 8)), d[:2])
    assert (
        jcg.nonlinear_cg(f, np.zeros(8), constraint=contradictory).status
        == Status.INFEASIBLE
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fun": lambda x: x}, r"real scalar; got f32\[2\]"),
        ({"fun": lambda x: 1j * x[0]}, "real scalar; got c64"),
        ({"fun": lambda x: (x[0], x)}, "has_aux=True"),
        ({"has_aux": True}, "must return a pair"),
        ({"args": START}, "args must be a tuple"),
        ({"beta": "best"}, "beta must be one of"),
        ({"line_search": "best"}, "line_search must be one of"),
        ({"restart": ["powell", "best"]}, "restart must be one of"),
        ({"rank": 0}, "rank must be a positive integer"),
        ({"max_evaluations": 0}, "at least 1"),
        ({"atol": -1}, "atol must be zero or positive"),
        ({"derivative": jcg.Unrolled()}, "does not take"),
    ],
)
def test_misuse(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jcg.nonlinear_cg(**{"fun": valley, "x0": START, **arguments})
