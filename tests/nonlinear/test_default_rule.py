"""With no tolerance, `CONVERGED` means that each unknown is at the minimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcg
from benchmarks.data import DATA
from jcg import Status
from tests.problems import assert_close, conditioned, may_fail, needs_data, normal

pytestmark = may_fail


def solve_each(f, starts, *args, **options):
    """One compiled program for several cases."""

    def solve(x0, *args):
        return jcg.nonlinear_cg(f, x0, args, **options)

    return jax.jit(jax.vmap(solve))(*map(jnp.asarray, (starts, *args)))


def assert_found(solution, x, rtol=1e-5, atol=0.0):
    assert solution.converged.all(), solution
    expected = np.broadcast_to(x, solution.x.shape)
    np.testing.assert_allclose(solution.x, expected, rtol=rtol, atol=atol)
    assert (solution.residual_norm <= solution.tolerance).all()


def valley(p, steepness=50.0):
    return steepness * (p[1] - p[0] ** 2) ** 2 + (2 - p[0]) ** 2


def test_a_far_start_loosens_nothing():
    starts = [[-10.0, 10], [-100, 100], [30, -1000], [0, 0], [1e-30, 0]]
    assert_found(solve_each(valley, starts), [2, 4])


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 1e4])
def test_the_floor_of_a_narrow_valley_is_not_its_end(offset):
    def f(p, steepness, offset):
        return valley(p, steepness) + offset

    args = np.geomspace(1e2, 1e9, 29), np.full(29, offset, "f4")
    solution = solve_each(f, 29 * [[0.5, 0.2501]], *args, max_steps=3000)
    assert solution.converged[:12].all()
    np.testing.assert_allclose(solution.x[solution.converged, 0], 2, rtol=1e-2)
    assert (solution.tolerance[~solution.converged] == 0).all()


def test_one_large_term_hides_no_other():
    layer = jcg.nn.ArgminLayer(lambda x, y: jnp.sum(jnp.exp(x) - y * x))

    def second(y):
        solution = layer.solve(y)
        return solution.x[1], solution

    y = np.array([[1e6, 3], [1e12, 3], [1e3, 1e-3]], "f4")
    gradient, solution = jax.jit(jax.vmap(jax.grad(second, has_aux=True)))(y)
    assert_found(solution, np.log(y))
    np.testing.assert_allclose(gradient[:, 1], 1 / y[:, 1], rtol=1e-4)


def test_one_large_unknown_excuses_no_other():
    targets = [[101325.25, 0.6], [1e9, 0.6], [1, 1e-6], [2e-12, 1e-12], [1e15, 0]]
    targets += [[1e6 + 1, 1e6 + 2]]
    starts = [[101325.0, 0], [1e9, 0], [1, 0], [0, 0], [0, 1], [1e6, 1e6]]
    solution = solve_each(lambda x, c: jnp.sum((x - c) ** 2), starts, targets)
    assert_found(solution, targets, 3e-7, atol=1e-12)


@pytest.mark.slow
def test_an_unknown_that_is_tiny_by_nature():
    t = np.linspace(0, 5e9, 20, dtype="f4")

    def misfit(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) - 2 * np.exp(-1e-9 * t)) ** 2)

    assert_found(solve_each(misfit, [[2.0, 0], [1, 3e-9]]), [2, 1e-9], 1e-4)


def test_a_first_step_does_not_leap_onto_a_plateau():
    def misfit(rate, span):
        t = span * np.linspace(0, 5, 6, dtype="f4")
        return jnp.sum((jnp.exp(-rate * t) - jnp.exp(-t / span)) ** 2)

    spans = np.geomspace(1, 1e12, 25, dtype="f4")
    assert_found(solve_each(misfit, 0 * spans, spans), 1 / spans, 1e-4)


@pytest.mark.slow
def test_a_step_that_is_tiny_beside_a_pole():
    starts = [[0.05, 1e-12], [1e-9, 1e-12], [0.05, 0.05]]
    assert_found(solve_each(lambda x: jnp.sum(20 * x - jnp.log(x)), starts), 0.05)


@needs_data
def test_hypergradient_of_a_ridge_on_raw_data(x64):
    rows = np.loadtxt(DATA / "regression/power_plant.csv.gz", delimiter=",", skiprows=1)
    X, y = np.c_[rows[:, :-1], np.ones(len(rows))], rows[:, -1]

    def fitted(weight):
        def loss(w):
            return jnp.mean((X @ w - y) ** 2) + weight * w @ w

        return jnp.sum(jcg.nonlinear_cg(loss, jnp.zeros(5)).x ** 2)

    inverse = np.linalg.inv(X.T @ X / len(X) + 0.01 * np.eye(5))
    w = inverse @ X.T @ y / len(X)
    assert jax.grad(fitted)(0.01) == pytest.approx(-2 * w @ inverse @ w, rel=1e-6)


def cliff(x):
    return (0.01 * x[0] - 0.03) ** 2 - x[0] + x[1] + jnp.exp(20 * (x[0] - x[1]))


def vardim(x):
    total = jnp.arange(1, 201) @ (x - 1)
    return jnp.sum((x - 1) ** 2) + total**2 + total**4


def saturation(b):
    """The model and the scales of NIST's Misra1a, with data that it fits exactly."""
    t = np.linspace(80, 760, 14)
    return jnp.sum((b[0] * -jnp.expm1(-b[1] * t) + 239 * np.expm1(-5.5e-4 * t)) ** 2)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("f", "x0", "x"),
    [
        (cliff, [0.0, -1], [3, 3 + np.log(20) / 20]),
        (vardim, 1 - np.arange(1, 201) / 200, 1),
        (saturation, [500, 1e-4], [239, 5.5e-4]),
    ],
)
def test_cutest_problems_with_a_huge_first_gradient(x64, f, x0, x):
    assert_found(jcg.nonlinear_cg(f, np.array(x0)), x, 1e-9)


@pytest.mark.slow
def test_a_warm_start_is_followed_and_an_answer_is_recognised():
    def bar(u, load):
        return 50 * jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) - load * u.mean()

    nodes, loads = np.arange(1, 101), np.array([1.1, 1.001, 1.0001])
    u = nodes * (101 - nodes) / 2e4
    solution = solve_each(bar, 3 * [u.tolist()], loads)
    assert_found(solution, loads[:, None] * u)
    again = solve_each(bar, solution.x, loads)
    assert_found(again, loads[:, None] * u)
    assert (again.evaluations <= 5).all() and (again.hessian_products <= 40).all()


@pytest.mark.sweep
@pytest.mark.parametrize("rtol", [None, 1e-10])
def test_a_tiny_start(x64, rtol):
    starts = np.array([[1e-60, 1e-60], [1e-300, 0], [-1e-17, 1e-20]])
    assert_found(
        solve_each(lambda x: jnp.sum((x - 1) ** 2), starts, rtol=rtol), 1, 1e-9
    )


@pytest.mark.slow
def test_minimisers_at_zero_and_without_curvature():
    A, noise = conditioned(5, 30, dtype="f4"), normal(50, 1, dtype="f4")

    def f(x, weights):
        mean_zero = jnp.mean((x - noise + noise.mean()) ** 2)
        return weights @ jnp.array([x @ A @ x, jnp.sum(x**4), mean_zero])

    solution = solve_each(f, np.ones((3, 5), "f4"), np.eye(3, dtype="f4"))
    assert_found(solution, 0, atol=1e-6)


@pytest.mark.slow
def test_minimisers_that_are_not_unique():
    targets = normal(20, 6, 6, dtype="f4")
    starts = normal(20, 2, 6, 2, seed=1, dtype="f4")
    solution = solve_each(
        lambda p, Y: jnp.sum((p[0] @ p[1].T - Y) ** 2), starts, targets
    )
    assert solution.converged.all()
    assert_close(
        solution.value, np.sum(np.linalg.svdvals(targets)[:, 2:] ** 2, 1), 1e-6
    )


@pytest.mark.slow
def test_a_symmetric_start_does_not_end_at_a_saddle():
    def f(p, total):
        return (p[0] + p[1] - total) ** 2 + ((p[0] - p[1]) ** 2 - 1) ** 2

    solution = solve_each(f, [[3.0, 3], [0, 0], [1, 1], [0, 0]], [2.0, 2, 2, 0])
    assert solution.converged.all()
    assert_close(np.sort(solution.x), np.array([*3 * [[0.5, 1.5]], [-0.5, 0.5]]), 1e-5)


def test_an_infimum_at_infinity_is_not_called_a_minimiser():
    solution = jcg.nonlinear_cg(lambda x: jnp.sum(1 / x), np.ones(2), max_steps=30)
    assert solution.status == Status.MAX_STEPS and solution.residual_norm < 1e-6


def test_a_gradient_with_no_derivative_is_checked_by_differences():
    calls = []

    def on_host(x):
        calls.append(1)
        return np.sum(np.cosh(x - 3), dtype="f4"), np.sinh(x - 3, dtype="f4")

    def both(x):
        return jax.pure_callback(lambda x: on_host(np.asarray(x)), (x.sum(), x), x)

    f = jax.custom_vjp(lambda x: both(x)[0])
    f.defvjp(both, lambda gradient, t: (t * gradient,))
    solution = jax.block_until_ready(jcg.nonlinear_cg(f, np.array([1, 2], "f4")))
    assert_found(solution, 3)
    assert solution.evaluations == len(calls)


def test_a_gradient_that_is_supplied_through_stop_gradient():
    def f(x):
        at = jax.lax.stop_gradient(x)
        return jnp.sum(
            jnp.cosh(at - np.pi) + jnp.sinh(at - np.pi) * (x - at) + 1e-3 * x
        )

    assert_found(jcg.nonlinear_cg(f, np.array([1, 2], "f4")), np.pi - np.arcsinh(1e-3))
