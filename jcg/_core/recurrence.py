"""The conjugate-gradient step (Hestenes and Stiefel, 1952).

    z = M r      ρ = r'z       d ← z + (ρ / previous ρ) d
    α = ρ / d'Ad      x ← x + α d      r ← r - α A d

The direction is updated at the top of the step, not the bottom: it is then read while
still in cache, the first step needs no code of its own, and M is never applied to a
residual that has already converged.

A step in a loop that has stopped changes neither x nor r, so that the members of a
batch can stop one by one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcg._core.arguments import at_most
from jcg._core.batching.loops import while_loop
from jcg._core.results.status import COMPLETED, RUNNING, Status, first_status
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Operator, Vector


class Operators(NamedTuple):
    """What a recurrence works with.

    Attributes:
        axis: The axis over which inner products are summed, if any.
        project: If given, each residual is replaced by this projection of it, which
            confines the iteration to a subspace.
    """

    A: Operator
    M: Operator | None = None
    axis: Axis = None
    project: Operator | None = None


class Control(NamedTuple):
    """What the loop around a recurrence tells each step.

    Attributes:
        status: `RUNNING`, or the reason for which the loop has stopped.
        any_sign: Whether r'Mr and d'Ad may be negative. The step is then no descent,
            but the recurrence still solves A x = b unless one of them vanishes. It
            is None for never.
    """

    steps: Array
    status: Array
    any_sign: Any = None

    @classmethod
    def new(cls) -> "Control":
        return cls(jnp.int32(0), jnp.int32(RUNNING))

    @property
    def is_running(self) -> Array:
        return self.status == RUNNING

    def after(self, move: "Move") -> "Control":
        return self._replace(steps=self.steps + move.taken, status=move.status)


class State(NamedTuple):
    """The recurrence between two steps.

    Attributes:
        rr: r'r.
        rho: The r'Mr from which `d` was made. Infinite before the first step, which
            makes the first β zero.
    """

    x: Vector
    r: Vector
    d: Vector
    rr: Array
    rho: Array

    def restarted(self, condition: Array | bool = True) -> "State":
        never = jnp.full_like(self.rho, jnp.inf)
        return self._replace(rho=jnp.where(condition, never, self.rho))


class Line(NamedTuple):
    """Where a step is to go: d with A d, then r'Mr, β and d'Ad, and M r itself."""

    d: Vector
    Ad: Vector
    rho: Array
    beta: Array
    curvature: Array
    z: Vector


class Move(NamedTuple):
    """What one step did: x went `alpha` along `line`, if the step was `taken`.

    Attributes:
        status: That of the loop after it, which a breakdown ends.
    """

    status: Array
    taken: Array
    alpha: Any = None
    line: Any = None


def start(r: Vector, rr: Array) -> State:
    """The state from which to solve A x = r."""
    zero = vec.zeros_like(r)
    return State(zero, r, zero, rr, jnp.full_like(rr, jnp.inf))


def step(operators: Operators, state: State, control: Control) -> tuple[State, Move]:
    """One step, unless the loop has stopped or a breakdown stops it now."""
    line = next_direction(operators, state, control)
    return advance(operators, state, line, diagnose(state.rr, line, control))


def next_direction(operators: Operators, state: State, control: Control) -> Line:
    """The preconditioned residual, made conjugate to the last direction."""
    A, M, axis, _ = operators
    z = state.r if M is None else M(state.r)
    rho = state.rr if M is None else vec.dot(state.r, z, axis)
    beta = beta_of(rho, state.rho, control)
    d = vec.add(z, beta, state.d)
    Ad = A(d)
    return Line(d, Ad, rho, beta, vec.dot(d, Ad, axis), z)


def advance(
    operators: Operators,
    state: State,
    line: Line,
    status: Array,
    alpha: Array | None = None,
) -> tuple[State, Move]:
    """Go by `alpha`, or to the line's minimum, if `status` is running."""
    taken = status == RUNNING
    alpha = quotient(line.rho, line.curvature, taken) if alpha is None else alpha
    x = vec.add(state.x, alpha, line.d)
    r = vec.add(state.r, -alpha, line.Ad)
    r = r if operators.project is None else operators.project(r)
    state = State(x, r, line.d, vec.dot(r, r, operators.axis), line.rho)
    return state, Move(status, taken, alpha, line)


def roughly_solve(
    A: Operator, b: Vector, goal: Array, project: Operator | None = None
) -> Vector:
    """Step until the recurrence's residual is `goal`, for a caller that checks it.

    It takes at most ten steps for each unknown.
    """
    r, unit = vec.normalise(b)
    rr, limit = vec.dot(r, r), at_most(10 * sum(part.size for part in b) + 10)
    highest = rr / jnp.finfo(rr.dtype).eps

    def goes_on(carry: tuple[State, Control]) -> Array:
        state, control = carry
        within = (jnp.square(goal / unit) < state.rr) & (state.rr < highest)
        return within & control.is_running & (control.steps < limit)

    def one_step(carry: tuple[State, Control]) -> tuple[State, Control]:
        state, move = step(Operators(A, project=project), *carry)
        return state, carry[1].after(move)

    state, _ = while_loop(goes_on, one_step, (start(r, rr), Control.new()))
    return vec.scale(unit, state.x)


def diagnose(rr: Array, line: Line, control: Control) -> Array:
    """The status once ρ and d'Ad are known. Both must be positive and finite.

    Only signs are tested, so no verdict depends on the scale of the problem. Passes
    start with r'r ≥ 1: a zero that appears after r has shrunk is underflow, which says
    nothing about A or M, and a restart cures it.
    """
    rho, curvature = line.rho, line.curvature
    if control.any_sign is not None:
        rho, curvature = vec.where(
            control.any_sign, (abs(rho), abs(curvature)), (rho, curvature)
        )
    underflow = (jnp.minimum(rho, curvature) == 0) & (rr < 1)
    return first_status(
        (~control.is_running, control.status),
        (~jnp.isfinite(rho + curvature), Status.NONFINITE),
        (underflow, COMPLETED),
        (rho <= 0, Status.INDEFINITE_PRECONDITIONER),
        (curvature <= 0, Status.NEGATIVE_CURVATURE),
    )


def beta_of(a: Array, b: Array, control: Control) -> Array:
    """β = a / b, or zero if the loop has stopped."""
    return quotient(a, b, control.is_running)


def signed_root(square: Array) -> Array:
    """The root of the size with the sign, whose derivative at zero is finite."""
    return jnp.sign(square) * jnp.sqrt(jnp.where(square == 0, 1, abs(square)))


def quotient(a: Any, b: Array, wanted: Array) -> Array:
    """a / b if `wanted`, else zero, with a finite derivative either way."""
    a = jnp.asarray(a, jnp.result_type(a, b))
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
