"""A run of CG on one face, which takes no notice of the bounds ahead."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._constraints.limits import Limits, Mask, count, least_positive, only
from jcg._core import recurrence
from jcg._core.batching.loops import nested_loop
from jcg._core.recurrence import Control, Move, Operators, State
from jcg._core.results.status import COMPLETED, Status, first_status
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Vector

# A curvature below this many eps of its terms is rounding.
_NULL = 2
# The fraction of the largest entry of a null direction that is surely no rounding.
_LARGE = 1 / 16


class OnFace(NamedTuple):
    """CG under way, or at its end. It is `COMPLETED` if it met a null direction.

    Attributes:
        curvature, scale: d'Ad for the last direction, and the size of its terms.
        record: Whatever the caller keeps of each step.
    """

    cg: State
    control: Control
    curvature: Array
    scale: Array
    record: Any


def run_on_face(
    operators: Operators,
    rows: Vector,
    cg: State,
    control: Control,
    goal: Array,
    last_step: Array,
    record: Any,
    note: Callable[[Any, Array, State, Move], Any],
) -> OnFace:
    """Step until ‖r‖ ≤ `goal`. The rounding in d'Ad is about eps Σ rowsᵢ dᵢ²."""
    axis, eps, first = operators.axis, jnp.finfo(goal.dtype).eps, cg.rr

    def step(old: OnFace) -> OnFace:
        line = recurrence.next_direction(operators, old.cg, old.control)
        scale = vec.dot(line.d, vec.multiply(rows, line.d), axis)
        status = first_status(
            (~jnp.isfinite(line.rho + line.curvature), Status.NONFINITE),
            (line.rho <= 0, Status.INDEFINITE_PRECONDITIONER),
            (line.curvature < -(eps**0.5) * scale, Status.NEGATIVE_CURVATURE),
            (line.curvature <= _NULL * eps * scale, COMPLETED),
        )
        cg, move = recurrence.advance(operators, old.cg, line, status)
        record = note(old.record, control.steps, cg, move)
        return OnFace(cg, old.control.after(move), line.curvature, scale, record)

    def goes_on(run: OnFace) -> Array:
        return (
            run.control.is_running
            & (run.cg.rr > goal**2)
            & (run.control.steps < last_step)
        )

    return nested_loop(goes_on, step, OnFace(cg, control, first, first, record))


def null_reach(
    run: OnFace, limits: Limits, x: Vector, unit: Array, axis: Axis
) -> tuple[Array, Array]:
    """How far to follow a null direction, and whether only rounding may be in its way.

    It is followed to the last bound that a large entry meets, and the search then comes
    back as far as it must. The reach is infinite if no bound is in the way.
    """
    d, eps = run.cg.d, jnp.finfo(unit.dtype).eps
    room, largest = limits.room(x, d), vec.max_abs(d, axis)

    def stopped(fraction: Any) -> Mask:
        """The entries above a fraction of the largest that have a bound ahead."""
        pairs = zip(room, d, strict=True)
        return [(abs(p) > fraction * largest) & (t < jnp.inf) for t, p in pairs]

    last = vec.max_abs(only(stopped(_LARGE), room), axis)
    first = least_positive(only(stopped(16 * eps), room), axis)
    reach = jnp.where(last > 0, last, jnp.where(jnp.isinf(first), 0, first))
    reach = jnp.minimum(reach, unit * run.cg.rho / jnp.maximum(run.curvature, 0))
    # The curvature is the square of the error in a null vector.
    error = jnp.sqrt(jnp.fmax(abs(run.curvature) / run.scale, eps**2))
    is_open = count(stopped(jnp.minimum(256 * error, _LARGE)), axis) == 0
    return jnp.where(count(stopped(16 * eps), axis) == 0, vec.INFINITY, reach), is_open
