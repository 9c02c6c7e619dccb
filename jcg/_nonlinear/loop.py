"""A whole minimisation: into the set, down to a minimum, and out with the verdict."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcg._constraints.affine import twice
from jcg._constraints.region import Region
from jcg._core.batching.loops import nested_loop
from jcg._core.results.failure import Outcome, poison
from jcg._core.results.progress import announce_end
from jcg._core.results.status import Cause, Status, first_cause, first_status
from jcg._core.results.stopping import Stopping
from jcg._core.tracing.placement import agreed, on_one_mesh, varying_axes
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Vector
from jcg._nonlinear.bounded import inset
from jcg._nonlinear.by_distance import until_distance_is_small
from jcg._nonlinear.by_gradient import secant_step, until_gradient_is_small
from jcg._nonlinear.history import NonlinearHistory
from jcg._nonlinear.problem import Minimisation, Position


class Minimiser(NamedTuple):
    """The differentiable results. Some are empty without a constraint.

    Attributes:
        dual, force: The multipliers of the equalities, and those of the bounds.
    """

    x: Vector
    dual: Vector
    force: Vector
    value: Array
    aux: Any


class Account(NamedTuple):
    history: NonlinearHistory | None
    evaluations: Array
    products: Array
    tolerance: Array


def solve(
    problem: Minimisation, x0: Vector, stopping: Stopping
) -> tuple[Minimiser, Outcome]:
    if problem.region is not None:
        return _solve_within(problem, problem.region, x0, stopping)
    affine, data, axis = problem.affine, problem.data, problem.axis
    first, feasible = x0, jnp.bool_(True)
    if affine is not None:
        nearest = twice(lambda x: affine.restore(x, data), vec.zeros_like(x0))
        first = affine.entered(x0, nearest, data, axis)
    state = problem.start(first)
    if affine is not None:
        outside = (affine.may_be_empty(x, data) for x in (nearest, state.here.x))
        forecast = affine.forecast(nearest, data)
        feasible &= ~forecast.is_hopeless & ~jnp.logical_and(*outside)
    state, outcome = _run(problem, state, x0, feasible, stopping)

    x, value, _, (aux, gradient), _ = state.here
    dual: Vector = []
    if affine is not None:
        # A step that cancels most of x leaves its rounding across the set.
        inside = affine.restore(x, data)
        idle = vec.norm(inside, axis) <= problem.settings.eps * vec.norm(x, axis)
        force = vec.scale(-1, gradient)
        dual, verdict = affine.conclude(inside, nearest, force, data, idle, axis)
        outcome = verdict.joined(forecast).overrule(outcome)
    return _reported(problem, state, Minimiser(x, dual, [], value, aux), outcome)


def _solve_within(
    problem: Minimisation, region: Region, x0: Vector, stopping: Stopping
) -> tuple[Minimiser, Outcome]:
    x, entry = region.enter(x0, problem.axis)

    # The objective may be undefined on a bound, as x log x is at zero.
    def is_lost(state: Position) -> Array:
        tries_again = entry.is_feasible & (state.evaluations == 1)
        return tries_again & ~jnp.isfinite(state.here.value + state.norm)

    def start_inside(state: Position) -> Position:
        return problem.start(inset(region, x))._replace(evaluations=jnp.int32(2))

    state = nested_loop(is_lost, start_inside, problem.start(x))
    state, outcome = _run(problem, state, x0, entry.is_feasible, stopping)
    x, value, _, (aux, gradient), pull = state.here
    taken = [jnp.where(jnp.isinf(p), 0, p) for p in vec.add(gradient, 1, pull.whole)]
    dual, outcome = (
        region.dual_of(vec.scale(-1, taken)),
        region.overrule(outcome, entry),
    )
    return _reported(problem, state, Minimiser(x, dual, pull.held, value, aux), outcome)


def _reported(
    problem: Minimisation, state: Position, answer: Minimiser, outcome: Outcome
) -> tuple[Minimiser, Outcome]:
    answer, norm = poison((answer, state.norm), outcome.status == Status.NONFINITE)
    announce_end(problem.settings.progress, state.steps, norm)
    assert outcome.error is not None
    is_void = (outcome.status == Status.INFEASIBLE) | jnp.isnan(norm)
    error = jnp.where(is_void, vec.INFINITY, outcome.error)
    outcome = agreed(outcome._replace(residual_norm=norm, error=error), problem.axis)
    return _retyped(problem, answer), outcome


def _run(
    problem: Minimisation,
    state: Position,
    x0: Vector,
    is_feasible: Array,
    stopping: Stopping,
) -> tuple[Position, Outcome]:
    """Descend from the start, if it is sound, under whichever rule the caller chose."""
    tolerance = jnp.maximum(stopping.rtol * state.norm, stopping.atol)
    lost = state.here.value + 0 * state.norm + 0 * vec.max_abs(x0, problem.axis)
    status = first_status(
        (~jnp.isfinite(lost) | jnp.isnan(tolerance), Status.NONFINITE),
        (~is_feasible, Status.INFEASIBLE),
    )
    state = state._replace(status=status)
    if problem.settings.automatic:
        state, review = until_distance_is_small(problem, state, stopping)
        products, tolerance = review.products, jnp.maximum(review.tolerance, state.norm)
        tolerance = jnp.where(state.status == Status.CONVERGED, tolerance, 0)
        cause = first_cause((state.status == Status.STAGNATED, Cause.UNDETERMINED))
        newton = review.history.newton
        error = _relative(newton.step, state.here.x, problem.axis)
        error = jnp.where(newton.is_complete, error, vec.INFINITY)
    else:
        state = until_gradient_is_small(problem, state, stopping, tolerance)
        products, used_up = jnp.int32(0), state.status == Status.MAX_STEPS
        cause = first_cause((stopping.fixed & used_up, Cause.BUDGET))
        error = _relative(secant_step(problem, state), state.here.x, problem.axis)
    error = jnp.where(state.norm == 0, 0, error)
    extras = Account(state.history, state.evaluations, products, tolerance)
    outcome = Outcome(state.status, state.steps, state.norm, cause, extras, error)
    return state, on_one_mesh(outcome)


def _relative(step: Vector, x: Vector, axis: Axis) -> Array:
    """‖step‖ / ‖x‖, which is infinite if it is unknown."""
    return jnp.fmin(vec.norm(step, axis) / vec.norm(x, axis), vec.INFINITY)


def _retyped(problem: Minimisation, answer: Minimiser) -> Minimiser:
    """The loop marks all as varying over shards. Undo that for global results."""
    value, _, aux = problem.objective.out_types

    def retype(leaf: Array, original: Any) -> Array:
        same = varying_axes(leaf) == original.manual_axis_type.varying
        return leaf if same else agreed(leaf, problem.axis)

    value, aux = jax.tree.map(retype, (answer.value, answer.aux), (value, aux))
    return answer._replace(value=value, aux=aux)
