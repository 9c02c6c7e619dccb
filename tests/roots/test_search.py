"""What `fixed_point` and `root` find, and what they refuse to call found."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcg
from jcg import Status
from tests.ladder import equations
from tests.problems import RAMP, K, assert_close, may_fail, normal, tridiagonal


def as_root(f, x0, args=(), has_aux=False, **options):
    def residual(x, *args):
        result = f(x, *args)
        return (result[0] - x, result[1]) if has_aux else result - x

    return jcg.root(residual, x0, args, has_aux=has_aux, **options)


both = pytest.mark.parametrize("solve", [jcg.fixed_point, as_root])


@both
def test_a_small_residual_is_not_taken_for_a_small_error(solve):
    rates = np.float32([0.5, 0.999, 0.9999, -0.999, 3, -50])
    solution = jax.vmap(lambda a: solve(lambda x: a * x + 1, 0.0))(rates)
    errors = abs(solution.x * (1 - rates.astype("f8")) - 1)
    assert solution.converged.all() and errors.max() < 1e-3
    assert (errors <= 10 * solution.error + 1e-6).all()


@may_fail
@pytest.mark.sweep
@pytest.mark.parametrize(
    "f",
    [
        lambda x: x + 1,
        lambda x: x + x**2 + 1,
        lambda x: x + 1 / x,
        lambda x: x + 2 + jnp.sin(x),
    ],
    ids=["shift", "parabola", "at infinity", "wavy"],
)
def test_no_fixed_point(f):
    solution = jcg.fixed_point(f, 1.0)
    assert solution.status == Status.STAGNATED and solution.steps < 600
    assert np.isfinite(solution.x) and solution.error > 1e-2


@may_fail
@pytest.mark.sweep
@pytest.mark.parametrize(
    "F",
    [lambda x: x**2 + 1, lambda x: 1 + 0 * x, jnp.exp, lambda x: abs(x - 1000) + 1],
    ids=["parabola", "constant", "underflow", "kink"],
)
def test_no_root(F):
    solution = jcg.root(F, 0.7)
    assert not solution.converged and solution.steps < 100 and np.isfinite(solution.x)
    assert "did not reach a root" in solution.message


def test_newton_overshoots():
    solution = jcg.root(jnp.arctan, 10.0)
    assert solution.converged and solution.x == 0 and solution.error == 0


def test_starts_far_from_the_answer_or_at_it():
    def solve(start, shift):
        return jcg.fixed_point(lambda x: x / 2 + shift, start)

    starts, shifts = np.float32([[1e25, 1, 0, 2, 1], [1, 0, 0, 1, 1e-20]])
    solution = jax.vmap(solve)(starts, shifts)
    assert solution.converged.all() and not solution.steps[2:4].any()
    np.testing.assert_allclose(solution.x, 2 * shifts, rtol=1e-5)


def test_plain_steps_pass_a_local_minimum_of_the_residual():
    def f(x):
        return x + (x**2 + 0.01) * (3 - x) / 10

    solution = jcg.fixed_point(f, -1.0)
    assert solution.converged and abs(solution.x - 3) < 1e-5


def test_a_linear_map_that_plain_steps_leave(x64):
    J, b = normal(6, 6), normal(6, seed=1)
    solution = jcg.fixed_point(lambda x: J @ x + b, 0 * b, rank=12)
    assert solution.converged and solution.steps <= 120
    assert_close(solution.x, np.linalg.solve(np.eye(6) - J, b), 1e-9)


@both
def test_a_tolerance_bounds_the_residual_and_a_history_shows_it(solve):
    def f(x):
        return jnp.tanh(K @ x / 5 + RAMP)

    heard = []
    progress = jcg.Progress(lambda *step: heard.append(step))
    solution = solve(f, 0 * RAMP, rtol=1e-3, history="iterates", progress=progress)
    jax.effects_barrier()
    iterates = solution.history.x[: solution.steps + 1]
    norms = np.linalg.norm(jax.vmap(f)(iterates) - iterates, axis=1)
    assert norms[-1] <= 1e-3 * norms[0] < norms[-2]
    assert_close(solution.history.residual_norm[: len(norms)], norms, 1e-5)
    assert_close(np.array(heard), np.c_[1 : len(norms), norms[1:]], 1e-5)
    assert_close(solution.x, iterates[-1], 0)


@both
def test_members_stop_and_fail_alone(solve):
    def total(rate, shift):
        solution = solve(lambda x: rate * x + shift, 0 * RAMP)
        return solution.x.sum(), solution

    rates, shifts = np.float32([[0.1, 0.99, 0.5], [1, 1, np.nan]])
    slopes, solution = jax.vmap(jax.grad(total, 1, has_aux=True))(rates, shifts)
    assert solution.status.tolist() == [0, 0, Status.NONFINITE] and np.isnan(slopes[2])
    assert_close(slopes[:2], 20 / (1 - rates[:2]), 1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("solver", ["cg", "minres", "bicgstab", "gmres"])
def test_a_preconditioner_that_follows_x(solver):
    weights, A = np.geomspace(1, 1e4, 300).astype("f4"), tridiagonal(300)

    def solve(**options):
        return jcg.root(
            lambda x: weights * (8 - x**3) - A @ (x - 2),
            jnp.ones(300),
            solver=solver,
            **options,
        )

    solution = solve(M_at=lambda x: lambda v: v / (3 * weights * x**2 + 2))
    assert solution.converged and solution.linear_steps < 60
    assert_close(solution.x, 2.0, 5e-4)
    assert solve(M=np.diag(1 / weights)).linear_steps < 120


@pytest.mark.slow
def test_a_residual_that_rounding_keeps_above_the_load():
    n, t = 3000, np.arange(1, 3001) / 3001

    def rod(u):
        return jnp.diff(u, 2, prepend=0.0, append=0.0) * (n + 1) ** 2 + 1

    solution = jcg.root(rod, jnp.zeros(n), solver="cg")
    assert solution.converged
    assert_close(solution.x, t * (1 - t) / 2, 1e-4)


@pytest.mark.slow
@both
def test_a_warm_start_is_cheap_and_still_corrected(solve):
    equation = equations.layer(jnp.tanh, "symmetric", 0.99, 0.01)
    run = jax.jit(lambda x0: solve(equation.fun, x0, (equation.p,)))
    cold = run(equation.x0)
    warm, stale = run(cold.x), run(cold.x * 1.001)
    assert warm.converged and stale.converged and warm.steps < cold.steps
    assert_close((warm.x, stale.x), 2 * (equation.near,), 2e-4)


def test_the_fixed_point_that_attracts_is_preferred():
    def f(m):
        return jnp.tanh(1.2 * m + 0.01)

    plain = jax.lax.fori_loop(0, 200, lambda _, m: f(m), 0.0)
    assert_close(
        [jcg.fixed_point(f, 0.0, rank=k).x for k in (8, None)], 2 * [plain], 1e-4
    )


@pytest.mark.slow
def test_plain_steps_are_resumed_if_extrapolation_leaves_the_domain():
    def sinkhorn(points):
        K = jnp.exp(-jnp.sum((points[0, :, None] - points[1]) ** 2, -1) / 0.01)
        solution = jcg.fixed_point(lambda u: 1 / (K @ (1 / (K.T @ u))), jnp.ones(100))
        return solution.converged, solution.x * (K @ (1 / (K.T @ solution.x)))

    points = np.random.default_rng(0).uniform(size=(6, 2, 100, 2))
    converged, marginals = jax.vmap(sinkhorn)(points)
    assert converged.all()
    assert_close(marginals, 1.0, 1e-3)


@pytest.mark.slow
def test_a_residual_that_is_small_only_beside_a_runaway_x():
    """With no discount the values are infinite."""
    rng = np.random.default_rng(0)
    P, r = rng.multinomial(64, np.full(50, 0.02), (4, 50)) / 64, rng.uniform(size=50)
    solution = jax.vmap(lambda P: jcg.fixed_point(lambda v: r + P @ v, 0 * r))(P)
    assert not solution.converged.any()


def test_equations_in_unlike_units():
    """Acetic acid in water, whose ions are up to twelve decades apart."""

    def log_hydroxide(p):
        def balance(x):
            H, OH, A, HA = x
            return jnp.stack(
                [H * OH - p[0], H * A - p[1] * HA, A + HA - p[2], H - OH - A]
            )

        return jnp.log(jcg.root(balance, jnp.array([1e-3, 1e-10, 1e-3, p[2]])).x[1])

    def exact(p):  # Beside H, OH is far below rounding.
        return jnp.log(2 * p[0] / (jnp.sqrt(p[1] ** 2 + 4 * p[1] * p[2]) - p[1]))

    p = np.float32([[1e-14, 1.8e-5, acid] for acid in (1, 0.1, 1e-3)])
    (x, slope), (x_true, slope_true) = (
        jax.vmap(jax.value_and_grad(f))(p) for f in (log_hydroxide, exact)
    )
    assert_close((x, p * slope), (x_true, p * slope_true), 1e-5)


@may_fail
@pytest.mark.slow
def test_a_negative_preconditioner_serves_cg_and_is_named_by_minres():
    def solve(solver):
        def M_at(x):
            return jcg.precond.jacobi(diagonal=-2.5 - 3 * x**2)

        return jcg.root(
            lambda x: RAMP - K @ x - x**3, 0 * RAMP, solver=solver, M_at=M_at
        )

    assert solve("cg").converged
    assert solve("minres").status == Status.INDEFINITE_PRECONDITIONER


def test_misuse():
    for arguments, error, message in [
        ({"solver": "lu"}, ValueError, "solver must be one of"),
        ({"solver": "cg", "restart": 5}, ValueError, "restart is for"),
        ({"M": K, "M_at": lambda x: K}, ValueError, "not both"),
        ({"M_at": K}, TypeError, "M_at must be a function"),
        ({"has_aux": True}, TypeError, "must return a pair"),
        ({"args": 1.0}, TypeError, "args must be a tuple"),
    ]:
        with pytest.raises(error, match=message):
            jcg.root(jnp.sin, RAMP, **arguments)
    with pytest.raises(
        ValueError, match="result of fun must have the same shape as x0"
    ):
        jcg.fixed_point(jnp.sum, RAMP)
    with pytest.raises(ValueError, match="too much memory"):
        jcg.fixed_point(jnp.sin, RAMP, rank=10**7)
