"""One run of the recurrence, from a true residual to a correction.

The residual is scaled so that it is near 1, and x starts from zero. Every pass of the
inner loop takes a step or ends the cycle, so it ends within `max_steps`. The loop
around it doubles an allowance at each pass, and passes again only if that was exceeded.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core import tree
from jcg._core.loops import anywhere, repeat
from jcg._core.progress import announce_step
from jcg._core.status import RUNNING, Status, first_status
from jcg._core.tree import Axis, Vector
from jcg._linear import step as recurrence
from jcg._linear.goal import Goal, Point
from jcg._linear.history import History, record_step
from jcg._linear.settings import Settings
from jcg._linear.step import Move, State
from jcg._linear.watch import Watch

# A later cycle asks for at most this reduction, so that a futile one is short. A solve
# with an aim knows the level of rounding, and can afford to ask for more.
_REFINEMENT, _AIMED_REFINEMENT = 16, 1024
# The growth of the residual at which to look for divergence, and the steps after which
# any growth will do. Both double at each look.
_GROWTH, _PATIENCE = 8, 100
# A status that does not leave this file.
_DIVERGED = RUNNING - 1
# A cotangent outside the range of A would keep CG wandering until its limit. It shows
# as a residual that rises again by this factor, and is left to the second try. Where
# the precision can solve for a larger κ, which allows a rise by √κ, so is the factor.
_REBOUND = 64
# The cosine between two residuals in a row at which A is taken to be unsymmetric.
_SKEW = 0.2


class Record(NamedTuple):
    """What is written down along the way: for the user, and for the method."""

    history: History | None
    notes: Any


class Carry(NamedTuple):
    """The inner loop's state. For a second try, `least` has the lowest r'r and r'Mr."""

    state: State
    record: Record
    watch: Watch | None
    least: Array | None


class Method(Protocol):
    """What the loops ask of a method. `ConjugateGradients` says what each part does."""

    is_prompt: ClassVar[bool]

    @property
    def settings(self) -> Settings: ...

    def shows_skew(self, steps: Array) -> Array | bool: ...

    def first_notes(self, like: Vector) -> Any: ...

    def open(self, state: State, notes: Any, unit: Array) -> Any: ...

    def step(self, state: State, notes: Any) -> tuple[State, Move, Any]: ...

    def iterate(
        self,
        running: Callable[[Carry], Array],
        advance: Callable[[Carry], Carry],
        carry: Carry,
    ) -> Carry: ...

    def last_notes(self, notes: Any) -> Any: ...

    def rounding(self, b: Vector, x: Vector) -> Array: ...

    def constant_part(self, like: Vector, wanted: Array) -> Vector: ...


class Signs(NamedTuple):
    """What steps have shown of A.

    Attributes:
        diverged: That they went the wrong way.
        strayed: That they ran off an answer, and were taken back.
        flat: That x may have moved far along a null vector.
        curved, skewed: That A is not definite, and that it is not symmetric.
    """

    diverged: Any = np.False_
    strayed: Any = np.False_
    flat: Any = np.False_
    curved: Any = np.False_
    skewed: Any = np.False_


class Cycle(NamedTuple):
    """How a cycle ended. One that is complete has the status `STAGNATED`.

    Attributes:
        correction: What to add to x, in the units of its residual.
    """

    correction: Vector
    steps: Array
    status: Array
    record: Record
    signs: Signs


def run_cycle(
    method: Method,
    point: Point,
    steps: Array,
    status: Array,
    record: Record,
    goal: Goal,
    is_needless: Array,
) -> Cycle:
    """Run the recurrence on the residual of `point`, if `status` is running."""
    settings, stopping = method.settings, goal.stopping
    unit, eps = goal.unit * point.unit, jnp.finfo(point.rr.dtype).eps
    is_first = steps == 0
    lowest = jnp.square(_target(point, goal, is_first) / point.unit)
    lowest = jnp.where(stopping.fixed, eps**4, lowest)

    def norm(state: State) -> Array:
        return point.unit * jnp.sqrt(lax.stop_gradient(state.rr))

    def advance(carry: Carry) -> Carry:
        old, (history, notes), watch, least = carry
        state, move, notes = method.step(old, notes)
        if history is not None:
            history = record_step(history, state, move, point.x, unit)
        if (progress := settings.progress) is not None:
            announce_step(progress, move.taken, state.steps, goal.unit * norm(state))
        reached = state.rr <= lowest
        if watch is not None:
            weighted = _weighted(point, move, settings.axis)
            state, watch = watched(old, state, move, weighted, watch)
            if goal.weighted_aim is not None:
                # M r is known for the residual before the step. The first cycle takes
                # it that both fell alike, and the check will show if they did not.
                fall = jnp.where(is_first, jnp.minimum(norm(state) / norm(old), 1), 1)
                reached &= weighted * fall <= goal.weighted_aim
        if watch is not None and stopping.aim is not None:
            state, watch = straightened(old, state, move, watch)
            # Steps are kept back in case the true residual has not passed after all.
            is_late = state.steps >= stopping.max_steps - stopping.max_steps // 4
            reached |= stopping.aims & is_first & is_late & passes(state)
        if least is not None:
            state, least = unless_rebounding(state, move, least)
        return Carry(check(state, reached), Record(history, notes), watch, least)

    def straightened(
        old: State, state: State, move: Move, watch: Watch
    ) -> tuple[State, Watch]:
        skewed = _is_skewed(old, state, move, settings.axis)
        skewed &= stopping.aims & state.any_sign
        rho = jnp.where(skewed, jnp.full_like(state.rho, jnp.inf), state.rho)
        return state._replace(rho=rho), watch._replace(skewed=watch.skewed | skewed)

    def unless_rebounding(
        state: State, move: Move, least: Array
    ) -> tuple[State, Array]:
        now = jnp.stack([state.rr, jnp.abs(move.direction.rho)])
        least = jnp.minimum(least, now)
        rise = max(_REBOUND, float(eps) ** -0.25)
        rebounded = (now > rise**2 * least).all() & (least[0] < point.rr / _REBOUND)
        rebounded &= stopping.is_lenient & (state.status == RUNNING)
        status = jnp.where(rebounded, _DIVERGED, state.status)
        return state._replace(status=status), least

    def watched(
        old: State, state: State, move: Move, weighted: Array | None, watch: Watch
    ) -> tuple[State, Watch]:
        live = old.status == RUNNING
        watch = watch.noting(old.x, norm(old), weighted, live, goal)
        watch = watch.turning(move.direction, live)
        status = jnp.where(watch.strayed, jnp.int32(Status.STAGNATED), state.status)
        # Past the threshold, negative curvature must not keep the solve from its aim.
        any_sign = state.any_sign | passes(state)
        return state._replace(status=status, any_sign=any_sign), watch

    def iterate(running: Callable[[Carry], Array], carry: Carry) -> Carry:
        def is_lenient(state: State) -> Array:
            return state.any_sign | passes(state)

        def is_early(carry: Carry) -> Array:
            return running(carry) & ~anywhere(is_lenient(carry.state))

        is_budget = carry.watch is not None and stopping.aim is None
        if is_budget and method.is_prompt and settings.unrolled is None:
            # Most budgets end before there is an answer, and need not pay for a watch.
            early = method.iterate(is_early, advance, carry._replace(watch=None))
            state = early.state._replace(any_sign=is_lenient(early.state))
            carry = early._replace(state=state, watch=carry.watch)
        return method.iterate(running, advance, carry)

    def passes(state: State) -> Array:
        return goal.is_answer(norm(state), None)

    def check(state: State, reached: Array) -> State:
        status = first_status(
            (state.status != RUNNING, state.status),
            # Above 1 / eps of where it began, the recurrence means nothing.
            (reached | (eps**2 * state.rr > point.rr), Status.STAGNATED),
            (state.steps >= stopping.max_steps, Status.MAX_STEPS),
        )
        return state._replace(status=status)

    state = recurrence.start(point.r, point.rr, steps, status)
    state = state._replace(any_sign=stopping.any_sign)
    if stopping.enough is not None:
        state = state._replace(any_sign=stopping.is_lenient | passes(state))
    state = check(state, is_needless)
    record = record._replace(notes=method.open(state, record.notes, unit))
    watch = None if stopping.enough is None else Watch.start(state)
    least = jnp.full(2, jnp.inf, state.rr.dtype) if settings.second_try else None
    carry = _unless_diverging(iterate, Carry(state, record, watch, least), settings)
    state, record, watch, _ = carry
    diverged = state.status == _DIVERGED
    x = tree.scale(~diverged, state.x) if settings.second_try else state.x
    status = jnp.where(diverged, jnp.int32(Status.STAGNATED), state.status)
    if watch is None:
        return Cycle(x, state.steps, status, record, Signs(diverged))

    # A step to the edge of a trust region is meant to stand.
    back = watch.is_better_than(norm(state), goal)
    back &= status != Status.TRUST_REGION_BOUNDARY
    status = jnp.where(back, jnp.int32(Status.STAGNATED), status)
    # Near a null vector rounding skews the steps of a symmetric A too.
    skewed = watch.skewed & ~watch.met_flat
    flat = jnp.where(back, watch.tainted, watch.met_flat)
    signs = Signs(diverged & ~back, back, flat, watch.curved, skewed)
    return Cycle(tree.where(back, watch.x, x), state.steps, status, record, signs)


def _target(point: Point, goal: Goal, is_first: Array) -> Array:
    """The residual at which the recurrence is to stop."""
    # Below eps of where it began, the recurrence means nothing.
    first = jnp.maximum(goal.aim, jnp.finfo(point.rr.dtype).eps * point.norm)
    least = jnp.where(
        goal.stopping.aims, point.norm / _AIMED_REFINEMENT, point.norm / _REFINEMENT
    )
    return jnp.where(is_first, first, jnp.maximum(goal.aim / 2, least))


def _weighted(point: Point, move: Move, axis: Axis) -> Any:
    """‖M r‖ before a step, in the units of the goal, if it is of use."""
    if point.weighted is None:
        return None
    unit = tree.power_of_two(point.weighted / point.unit)
    z = tree.divide(lax.stop_gradient(move.direction.z), unit)
    return point.unit * unit * jnp.sqrt(tree.dot(z, z, axis))


def _is_skewed(old: State, state: State, move: Move, axis: Axis) -> Array:
    """Whether two residuals in a row are far from orthogonal.

    For a symmetric A they are orthogonal even in floating point. If A is only nearly
    symmetric, CG stalls with residuals that hardly turn, and a restart frees it
    (Powell, Math. Programming 12, 1977).
    """
    z, r, rho = lax.stop_gradient((move.direction.z, state.r, move.direction.rho))
    growth = jnp.maximum(lax.stop_gradient(state.rr / old.rr), 1)
    return move.taken & (jnp.square(tree.dot(z, r, axis) / rho) > _SKEW**2 * growth)


def _unless_diverging(
    iterate: Callable[..., Carry], carry: Carry, settings: Settings
) -> Carry:
    """Iterate, and give up if the residual grows in a way that symmetry rules out.

    For a symmetric A the residual can grow by √κ, but x'r stays near zero beside x'r₀.
    Once it outweighs that, the quadratic that CG minimises is higher than at the start.
    """
    first = lax.stop_gradient(carry.state)

    def is_running(carry: Carry) -> Array:
        return carry.state.status == RUNNING

    if settings.unrolled is not None:
        return iterate(is_running, carry)

    def stretch(old: tuple[Carry, Array]) -> tuple[Carry, Array]:
        carry, allowance = old

        def goes_on(carry: Carry) -> Array:
            taken = (carry.state.steps - first.steps).astype(allowance.dtype)
            growth = jnp.where(taken > _PATIENCE * allowance, 1, _GROWTH * allowance)
            return is_running(carry) & ~(carry.state.rr > growth**2 * first.rr)

        carry = iterate(goes_on, carry)
        state = carry.state
        pairs = [(state.x, state.r), (state.x, first.r)]
        now, before = tree.dots(pairs, settings.axis)
        risen = is_running(carry) & (now / before < -1)
        state = state._replace(status=jnp.where(risen, _DIVERGED, state.status))
        return carry._replace(state=state), 2 * allowance

    start = carry, jnp.ones((), first.rr.dtype)
    return repeat(lambda pair: is_running(pair[0]), stretch, start)[0]
