"""The ladder for `fixed_point` and `root`: x, and its gradient in a parameter."""

import jax
import numpy as np
import pytest

import jcg
from tests.ladder import equations, mgh
from tests.ladder.judge import BOUNDS
from tests.problems import may_fail

pytestmark = pytest.mark.optimised

# The line search fails on the kinks of the maze. Among the random moves, two are tied
# to within the rounding of the x that `root` finds, so that there is no one gradient.
KINKED = "values maze", "values random"
CASES = [
    *[("fixed_point", name) for name in equations.FIXED_POINTS],
    *[("root", name) for name in equations.FIXED_POINTS if name not in KINKED],
    *[("root", name) for name in equations.ROOTS],
]


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("solver", "name"), CASES)
def test_no_silent_fault_or_false_alarm(solver, name, dtype):
    equation, bounds = equations.made(name), BOUNDS[dtype]
    fun = equation.residual if solver == "root" else equation.fun

    def loss(p):
        solution = getattr(jcg, solver)(fun, equation.x0.astype(dtype), (p,))
        return equation.loss(solution.x), solution

    with jax.enable_x64(dtype == "f8"):
        run = jax.jit(jax.grad(loss, has_aux=True))
        gradient, solution = jax.device_get(run(equation.p.astype(dtype)))
    pairs = zip((equation.seen(solution.x), gradient), equation.truth(), strict=True)
    errors = [np.linalg.norm(u - v) / np.linalg.norm(v) for u, v in pairs]
    assert solution.converged, solution
    assert all(error <= bounds.wrong for error in errors), errors
    assert errors[0] <= max(10 * solution.error, bounds.negligible)


# From these starts, ‖F‖ falls to a local minimum.
UNSOLVED = {("freudenstein_roth", 2), ("chebyquad", 8), ("chebyquad", 9)}


@may_fail
@pytest.mark.sweep
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("fun", "x0"), mgh.PROBLEMS, ids=[f"{f.__name__} {len(x)}" for f, x in mgh.PROBLEMS]
)
def test_more_garbow_and_hillstrom(fun, x0, dtype):
    with jax.enable_x64(dtype == "f8"):
        solution = jax.device_get(jcg.root(fun, x0.astype(dtype)))
    assert solution.converged or (fun.__name__, len(x0)) in UNSOLVED
    if (fun, len(x0), dtype) == (mgh.watson, 9, "f4"):
        # With κ near 1e9, x is free to move as far as float32 can tell.
        assert solution.residual_norm < 1e-4
        return
    assert not solution.converged or mgh.error(fun, solution.x) <= BOUNDS[dtype].wrong
