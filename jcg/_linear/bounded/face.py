"""A run of CG on one face, which takes no notice of the bounds ahead."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._constraints.limits import Limits, Mask, count, least_positive, only
from jcg._core import recurrence
from jcg._core.batching.loops import nested_loop
from jcg._core.recurrence import Course, Move, Operators, State
from jcg._core.results.status import COMPLETED, Status, first_status
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Vector

# A curvature below this many eps of its terms is rounding.
_FLAT = 2
# The fraction of the largest entry of a flat direction that is surely no rounding.
_LARGE = 1 / 16


class Run(NamedTuple):
    """CG under way, or at its end. It is `COMPLETED` if it met a flat direction.

    Attributes:
        curvature, scale: d'Ad for the last direction, and the size of its terms.
        is_far: Whether the residual has yet to fall as was asked.
        record: Whatever the caller keeps of each step.
    """

    cg: State
    course: Course
    curvature: Array
    scale: Array
    is_far: Array
    record: Any


def row_sizes(operators: Operators, like: Vector) -> Vector:
    """About the length of each row of A, which sets the rounding in d'Ad.

    A row counts for at least √eps of the longest, unless M makes up for their scales.
    """
    A, M, axis, _ = operators
    probe, root = vec.irregular(like), jnp.finfo(vec.real_dtype(like)).eps ** 0.5
    sizes = list(map(jnp.abs, A(probe)))
    least = len(like) * [root * vec.max_abs(sizes, axis)]
    if M is not None:
        scales = list(map(jnp.abs, M(probe)))
        scaled = root * vec.max_abs(vec.multiply(scales, sizes), axis)
        least = [jnp.fmin(least[0], scaled / scale) for scale in scales]
    return vec.add(sizes, 1, least)


def run_on_face(
    operators: Operators,
    rows: Vector,
    cg: State,
    course: Course,
    goals: Array,
    last_step: Array,
    record: Any,
    note: Callable[[Any, Array, State, Move], Any],
) -> Run:
    """Step until the norm of r meets its goal, and that of M r if it has one too."""
    axis, eps, first = operators.axis, jnp.finfo(goals.dtype).eps, cg.rr

    def step(old: Run) -> Run:
        line = recurrence.turn(operators, old.cg, old.course)
        scale = vec.dot(line.d, vec.multiply(rows, line.d), axis)
        status = first_status(
            (~jnp.isfinite(line.rho + line.curvature), Status.NONFINITE),
            (line.rho <= 0, Status.INDEFINITE_PRECONDITIONER),
            (line.curvature < -(eps**0.5) * scale, Status.NEGATIVE_CURVATURE),
            (line.curvature <= _FLAT * eps * scale, COMPLETED),
        )
        cg, move = recurrence.advance(operators, old.cg, line, status)
        course, is_far = old.course.after(move), cg.rr > goals[0] ** 2
        if len(goals) > 1:  # M r is known for the residual before the step.
            is_far |= vec.dot(line.z, line.z, axis) > goals[1] ** 2
        is_far &= cg.rr > (4 * eps) ** 2 * first
        record = note(old.record, course.steps, cg, move)
        return Run(cg, course, line.curvature, scale, is_far, record)

    def goes_on(run: Run) -> Array:
        return run.course.is_running & run.is_far & (run.course.steps < last_step)

    is_far = first > (goals[0] ** 2 if len(goals) == 1 else 0)
    return nested_loop(goes_on, step, Run(cg, course, first, first, is_far, record))


def flat_reach(
    run: Run, limits: Limits, x: Vector, unit: Array, axis: Axis
) -> tuple[Array, Array]:
    """How far to follow a flat direction, and whether only rounding may be in its way.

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
