"""`projected_cg` with a `Box` at real sizes, against direct solves in float64."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

import jcg
from tests.ladder.judge import BOUNDS
from tests.problems import normal

pytestmark = pytest.mark.optimised


class Program(NamedTuple):
    """Minimise x'Ax/2 - b'x with x ≥ lower. A is linear in its `coefficients`."""

    coefficients: Any
    b: np.ndarray
    lower: np.ndarray

    def rounded(self, dtype):
        return jax.tree.map(lambda v: np.asarray(v, dtype), self)


def diffusion(k, v):
    """The five-point stencil with a conductance for each edge, and zero all round."""
    across, down = (jnp.diff(v, axis=a, prepend=0, append=0) for a in (0, 1))
    return -jnp.diff(k[0] * across, axis=0) - jnp.diff(k[1] * down, axis=1)


def differences(side):
    step = sp.eye_array(side + 1, side) - sp.eye_array(side + 1, side, k=-1)
    return sp.kron(step, sp.eye_array(side)), sp.kron(sp.eye_array(side), step)


def obstacle(side, contrast, height):
    """A membrane with a stiff middle, which a load of 1 presses on to a dome."""
    nodes, edges = np.arange(1, side + 1), np.arange(side + 1) + 0.5
    nodes, edges = (t / (side + 1) - 0.5 for t in (nodes, edges))
    k = [
        np.where(np.maximum.outer(abs(s), abs(t)) < 0.25, contrast, 1.0)
        for s, t in ((edges, nodes), (nodes, edges))
    ]
    dome = height + 0.3 * np.add.outer((nodes - 0.21) ** 2, (nodes + 0.13) ** 2)
    return Program(k, -np.ones((side, side)), -(side**2) * dome)


def on_face(A, free, load):
    x, block = np.zeros(len(load)), A[free][:, free]
    if sp.issparse(A):
        x[free] = scipy.sparse.linalg.spsolve(
            block.tocsc(), load[free], "MMD_AT_PLUS_A"
        )
    else:
        x[free] = scipy.linalg.cho_solve(scipy.linalg.cho_factor(block), load[free])
    return x


def minimiser(A, b, lower, free):
    """By the primal-dual active-set method, which ends only at the KKT conditions.

    So the first `free` set affects the time that it takes, and not the answer.
    """
    for _ in range(200):
        held = np.where(free, 0, lower)
        x = held + on_face(A, free, b - A @ held)
        following = np.where(free, x > lower, b - A @ x > 0)
        if (following == free).all():
            return x, free
        free = following
    raise RuntimeError("The active-set method is cycling.")


def truth(program, weights, free):
    """x, its free set, and the gradient of weights·x in each part of the program."""
    k, b, lower = program.rounded("f8")
    if is_grid := b.ndim == 2:
        D = differences(len(b))
        A = sum(d.T @ sp.diags_array(c.ravel()) @ d for d, c in zip(D, k, strict=True))
    A, w = A.tocsr() if is_grid else k, np.float64(weights).ravel()
    x, free = minimiser(A, b.ravel(), lower.ravel(), np.ravel(free))
    u = on_face(A, free, w)
    in_A = [-(d @ u) * (d @ x) for d in D] if is_grid else -np.outer(u, x)
    return x, free, Program(in_A, u, np.where(free, 0, w - A @ u))


@jax.jit
def solve(program, x0, weights):
    def loss(program):
        k, b, lower = program
        A = functools.partial(diffusion, k) if b.ndim == 2 else k
        solution = jcg.projected_cg(A, b, jcg.Box(lower), x0)
        return jnp.vdot(weights, solution.x), solution

    return jax.grad(loss, has_aux=True)(program)


def error(got, true):
    got, true = (np.hstack([*map(np.ravel, jax.tree.leaves(v))]) for v in (got, true))
    return np.linalg.norm(got - true) / np.linalg.norm(true)


def attempt(program, dtype, x0):
    """The solution and its gradient, and then the true x, free set and gradient."""
    program, weights = program.rounded(dtype), 1 + normal(*x0.shape, seed=5) / 2
    weights = weights.astype(dtype)
    with jax.enable_x64(dtype == "f8"):
        gradient, solution = jax.device_get(solve(program, x0.astype(dtype), weights))
    return solution, gradient, *truth(program, weights, solution.active == 0)


def assert_right(program, dtype, x0):
    """Return the true x, once the answer, its error and its gradient have passed."""
    solution, gradient, x, free, true = attempt(program, dtype, x0)
    bounds, wrong = BOUNDS[dtype], error(solution.x, x)
    assert solution.status == jcg.Status.CONVERGED
    assert wrong <= bounds.right and solution.error <= bounds.acceptable
    assert wrong <= max(10 * solution.error, bounds.negligible)
    assert 0 < free.sum() < free.size
    np.testing.assert_array_equal(np.ravel(solution.active == 0), free)
    for name, got, wanted in zip(Program._fields, gradient, true, strict=True):
        assert error(got, wanted) <= bounds.acceptable, name
    return x.reshape(x0.shape)


def assert_right_from_zero_and_a_guess(program, dtype):
    x = assert_right(program, dtype, 0 * program.b)
    assert_right(program, dtype, x * (1 + normal(*x.shape, seed=6) / 100))


def fit(unit, rows, spread, count=1000):
    """Ridge regression with non-negative weights, and one feature near `unit`."""
    X = spread * normal(rows, count)
    y = 5 + X[:, 1] - X[:, 2]
    X[:, 0] = unit * (1.5 + np.sin(np.arange(rows)))
    return Program(X.T @ X + np.eye(count), X.T @ y, np.zeros(count))


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [1e-2, 1, 1e2, 1e4, 1e6])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_an_obstacle(dtype, contrast):
    assert_right_from_zero_and_a_guess(obstacle(64, contrast, 0.02), dtype)


@pytest.mark.slow
@pytest.mark.parametrize("gap", [5e-5, -5e-5])
@pytest.mark.parametrize("node", [(8, 8), (20, 40), (50, 19)])
@pytest.mark.parametrize("height", [0.005, 0.02])
def test_a_bound_that_is_nearly_active_or_only_just(height, node, gap):
    program = obstacle(64, 100, height)
    x = assert_right(program, "f4", 0 * program.b)
    program.lower[node] = x[node] - gap * abs(x[node])
    for x0 in 0 * x, x, program.lower:
        assert_right(program, "f4", x0)


@pytest.mark.slow
def test_an_obstacle_on_a_fine_grid():
    """The exact answer, rounded, has a residual above √eps of the load."""
    assert_right_from_zero_and_a_guess(obstacle(280, 1, 0.04), "f4")


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "spread"), [(2000, 1), (2000, 0.03), (1000, 1)])
@pytest.mark.parametrize("unit", [1e3, 1e5])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_fit_with_one_feature_in_other_units(dtype, unit, rows, spread):
    assert_right_from_zero_and_a_guess(fit(unit, rows, spread), dtype)
