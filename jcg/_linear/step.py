"""The conjugate-gradient step (Hestenes and Stiefel, 1952).

    z = M r      ρ = r'z       d ← z + (ρ / previous ρ) d
    α = ρ / d'Ad      x ← x + α d      r ← r - α A d

The direction is updated at the top of the step, not the bottom: it is then read while
still in cache, the first step needs no code of its own, and M is never applied to a
residual that has already converged.

A step on a state that has stopped changes neither x nor r, so that the members of a
batch can stop one by one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcg._core import tree
from jcg._core.loops import while_loop
from jcg._core.operators import Operator
from jcg._core.status import RUNNING, Status, first_status
from jcg._core.tree import Axis, Vector


class State(NamedTuple):
    """The recurrence between two steps.

    Attributes:
        rr: r'r.
        rho: The r'Mr from which `d` was made. Infinite before the first step, which
            makes the first β zero.
        any_sign: Whether r'Mr and d'Ad may be negative. The step is then no descent,
            but the recurrence still solves A x = b unless one of them vanishes. None if
            they never may.
    """

    x: Vector
    r: Vector
    d: Vector
    rr: Array
    rho: Array
    steps: Array
    status: Array
    any_sign: Any = None


class Direction(NamedTuple):
    """Where a step is to go: d with A d, then r'Mr, β and d'Ad, and M r itself."""

    d: Vector
    Ad: Vector
    rho: Array
    beta: Array
    curvature: Array
    z: Vector


class Move(NamedTuple):
    """What one step did, beyond the state that it left."""

    taken: Array
    alpha: Array
    direction: Direction


def start(r: Vector, rr: Array, steps: Array, status: Array) -> State:
    """The state from which to solve A x = r."""
    zero = tree.zeros_like(r)
    never = jnp.full_like(rr, jnp.inf)
    return State(zero, r, zero, rr, never, steps, status)


def step(
    A: Operator,
    M: Operator | None,
    state: State,
    axis: Axis,
    project: Operator | None = None,
) -> tuple[State, Move]:
    """One step, unless the state has stopped or a breakdown stops it now.

    With `project`, each residual is replaced by its projection, which confines the
    iteration to a subspace.
    """
    direction = turn(A, M, state, axis)
    state, move = advance(state, direction, diagnose(state, direction))
    r = state.r if project is None else project(state.r)
    return state._replace(r=r, rr=tree.dot(r, r, axis)), move


def turn(A: Operator, M: Operator | None, state: State, axis: Axis) -> Direction:
    """The preconditioned residual, made conjugate to the last direction."""
    z = state.r if M is None else M(state.r)
    rho = state.rr if M is None else tree.dot(state.r, z, axis)
    beta = quotient(rho, state.rho, state.status == RUNNING)
    d = tree.add(z, beta, state.d)
    Ad = A(d)
    return Direction(d, Ad, rho, beta, tree.dot(d, Ad, axis), z)


def advance(
    state: State, direction: Direction, status: Array, alpha: Array | None = None
) -> tuple[State, Move]:
    """Go by `alpha`, or to the line's minimum, if `status` is running.

    The caller brings `rr` up to date.
    """
    d, Ad, rho, _, curvature, _ = direction
    taken = status == RUNNING
    alpha = quotient(rho, curvature, taken) if alpha is None else alpha
    x = tree.add(state.x, alpha, d)
    r = tree.add(state.r, -alpha, Ad)
    state = State(x, r, d, state.rr, rho, state.steps + taken, status, state.any_sign)
    return state, Move(taken, alpha, direction)


def roughly_solve(
    A: Operator, b: Vector, goal: Array, project: Operator | None = None
) -> Vector:
    """Step until the recurrence's residual is `goal`, for a caller that checks it.

    It takes at most ten steps for each unknown.
    """
    r, unit = tree.normalise(b)
    rr, limit = tree.dot(r, r), min(10 * sum(part.size for part in b) + 10, 2**31 - 1)
    highest = rr / jnp.finfo(rr.dtype).eps

    def running(state: State) -> Array:
        within = (jnp.square(goal / unit) < state.rr) & (state.rr < highest)
        return within & (state.status == RUNNING) & (state.steps < limit)

    state = start(r, rr, jnp.int32(0), jnp.int32(RUNNING))
    state = while_loop(running, lambda s: step(A, None, s, None, project)[0], state)
    return tree.scale(unit, state.x)


def diagnose(state: State, direction: Direction) -> Array:
    """The status once ρ and d'Ad are known. Both must be positive and finite.

    Only signs are tested, so no verdict depends on the scale of the problem. Cycles
    start with r'r ≥ 1: a zero that appears after r has shrunk is underflow, which says
    nothing about A or M, and a restart cures it.
    """
    rho, curvature = direction.rho, direction.curvature
    if state.any_sign is not None:
        rho, curvature = tree.where(
            state.any_sign, (abs(rho), abs(curvature)), (rho, curvature)
        )
    underflow = (jnp.minimum(rho, curvature) == 0) & (state.rr < 1)
    return first_status(
        (state.status != RUNNING, state.status),
        (~jnp.isfinite(rho + curvature), Status.NONFINITE),
        (underflow, Status.STAGNATED),
        (rho <= 0, Status.INDEFINITE_PRECONDITIONER),
        (curvature <= 0, Status.NEGATIVE_CURVATURE),
    )


def quotient(a: Array, b: Array, wanted: Array) -> Array:
    """a / b if `wanted`, else zero, with a finite derivative either way."""
    return _divide(jnp.where(wanted, a, 0), jnp.where(wanted, b, 1))


@jax.custom_jvp
def _divide(a: Array, b: Array) -> Array:
    return a / b


@_divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    # JAX's own rule forms 1 / b², which overflows as the iteration converges.
    (a, b), (da, db) = primals, tangents
    ratio = _divide(a, b)
    return ratio, (da - ratio * db) / b
