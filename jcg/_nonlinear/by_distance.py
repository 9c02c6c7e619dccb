"""Stopping with no tolerance given: when the Newton step shows that x is in place.

A gradient cannot say that, since it has no natural scale. So the solve goes in rounds.
Each descends until its steps are short, and then reviews the point by a Newton step,
which also starts the next round.

A round that gets nowhere is idle, and a few of those in a row end the solve. Any other
has taken a step, so `max_steps` bounds the rounds too.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.arguments import at_most
from jcg._core.batching.loops import nested_loop
from jcg._core.results.status import RUNNING, Status, first_status
from jcg._core.results.stopping import Stopping
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._nonlinear import saddle
from jcg._nonlinear.componentwise import ComponentwiseNorm
from jcg._nonlinear.descent import Proposal, dimension
from jcg._nonlinear.model import PROBES, Model
from jcg._nonlinear.newton import SAMPLES, Newton, newton_step
from jcg._nonlinear.newton_on_face import newton_on_face
from jcg._nonlinear.problem import Minimisation, Position
from jcg._nonlinear.stopping_test import (
    NewtonHistory,
    has_converged,
    is_near_zero,
    vanishes,
)

# Steps without a new lowest value or gradient, after which the point is reviewed.
_PATIENCE = 10
# Reviews may take two products for each step of the limit, and this many more.
_SPARE_PRODUCTS = 50
# A Newton step that is near is taken unless f rises by this many times its rounding.
_SLACK = 8


class Review(NamedTuple):
    """What the rounds so far have found.

    Attributes:
        proposal: The step with which the next round starts.
        wait: The steps to take before the next review, which is then worth its cost.
        tolerance: The gradient that a step that is near can cause.
    """

    proposal: Proposal
    history: NewtonHistory
    wait: Array
    products: Array
    tolerance: Array


def until_distance_is_small(
    problem: Minimisation, state: Position, stopping: Stopping
) -> tuple[Position, Review]:
    def one_round(carry: tuple[Position, Review]) -> tuple[Position, Review]:
        state, review = carry
        state = _descend(_saving_a_call(problem), state, review, stopping)
        return _review(problem, state, review, stopping)

    x, zero = state.here.x, jnp.zeros_like(state.norm)
    history = NewtonHistory.start(
        ComponentwiseNorm.at(x, problem.settings.eps, problem.axis)
    )
    # Any start but zero may be an earlier answer, and is reviewed at once.
    wait = (history.reach == 0).astype(jnp.int32)
    review = Review(
        Proposal(vec.zeros_like(x), zero, zero), history, wait, 0 * wait, zero
    )
    return nested_loop(lambda c: c[0].status == RUNNING, one_round, (state, review))


def _descend(
    problem: Minimisation, state: Position, review: Review, stopping: Stopping
) -> Position:
    """Follow the proposal, and go on until the point is worth a review."""
    eps, history = problem.settings.eps, review.history

    def goes_on(carry: tuple[Position, Array, Array]) -> Array:
        state, taken, is_due = carry
        has_way = (state.norm > 0) | ((taken == 0) & (review.proposal.fall > 0))
        running = (state.status == RUNNING) & ~problem.is_spent(state, stopping)
        return running & has_way & ~is_due

    def step(carry: tuple[Position, Array, Array]) -> tuple[Position, Array, Array]:
        old, taken, _ = carry
        state = problem.step(old, 0.0, review.proposal.only_if(taken == 0))
        norm = ComponentwiseNorm.at(state.here.x, eps, problem.axis)
        is_short = norm.coarse(vec.subtract(state.here.x, old.here.x)) <= eps**0.5
        is_due = is_short | (state.stalled > _PATIENCE) | vanishes(norm, history)
        is_due &= taken + 1 >= review.wait
        return state, taken + 1, is_due | history.is_near | (state.past.failures > 1)

    return nested_loop(goes_on, step, (state, jnp.int32(0), review.wait == 0))[0]


def _review(
    problem: Minimisation, state: Position, old: Review, stopping: Stopping
) -> tuple[Position, Review]:
    """Decide whether to stop here, and otherwise where to go."""
    eps, axis, here = problem.settings.eps, problem.axis, state.here
    model = Model.at(problem, here)
    is_first = old.wait == 0
    is_spent = _saving_a_call(problem).is_spent(state, stopping)
    left = _products_left(problem, state, old, stopping, model.cost)
    budget = jnp.minimum(
        left, at_most(10 * dimension(here.x, axis) + _SPARE_PRODUCTS, 2**30)
    )
    # The longer the way here was, the more of a step the noise could be hiding.
    patience = 10 + state.steps // 2
    # Steps that get nowhere may be creeping along a null direction, which only a
    # longer search can show. The end of the budget is kept for the looser goal.
    longer = jnp.minimum((1 + old.history.idle) * patience, budget - budget // 4)
    patience = jnp.maximum(patience, longer)
    has_room = (left > 0) & (state.evaluations + SAMPLES < problem.max_evaluations)
    M = problem.preconditioner(state)
    is_hasty, region = is_first | is_spent, problem.region

    def on_face(model: Model, spent: Array) -> Newton:
        within = M if model.project is None else vec.within(model.project, M)
        may_evaluate = has_room & (spent == 0)
        return newton_step(
            model, within, budget - spent, patience, is_hasty, may_evaluate
        )

    if region is None:
        newton = newton_step(model, M, budget, patience, is_hasty, has_room)
    else:
        newton = newton_on_face(region, model, on_face)

    history = old.history.after(model.norm, state.records[0], newton)
    converged = has_converged(model, old.history, history, is_spent)
    converged |= is_near_zero(model, history) | (state.norm == 0)
    # A way down that was tried in vain was no way down.
    looks = converged & (old.proposal.fall == 0)
    most = jnp.minimum(left - newton.products, saddle.MOST_STEPS)
    escape = saddle.escape(model, looks * most, region)
    is_saddle = escape.fall > 0
    status = first_status(
        (state.status != RUNNING, state.status),
        (converged & ~is_saddle & ((left > 0) | (state.norm == 0)), Status.CONVERGED),
        (is_spent | (left <= 0), Status.MAX_STEPS),
        (history.is_stuck & (state.past.failures > 1), Status.LINE_SEARCH_FAILED),
        (history.is_stuck, Status.STAGNATED),
    )

    history = history._replace(is_near=history.is_near & ~is_saddle)
    step = _as_rounded(
        here.x,
        vec.where(is_saddle, escape.step, newton.step),
        vec.either(history.is_near, 0, 4 * eps),
    )
    slack = history.is_near * (_SLACK * eps * (model.energy + jnp.abs(here.value)))
    proposal = Proposal(step, slack, escape.fall).only_if(
        newton.is_complete | ~is_first
    )
    products = (left > 0) * (PROBES + newton.products + escape.products)
    wait = jnp.where(is_first, 1, PROBES + newton.products)
    tolerance = model.norm.acceptable * vec.max_abs(model.row_sums, axis)
    evaluations = (
        state.evaluations + (left > 0) + newton.evaluations + model.cost * products
    )
    review = Review(proposal, history, wait, old.products + products, tolerance)
    return state._replace(status=status, evaluations=evaluations), review


def _saving_a_call(problem: Minimisation) -> Minimisation:
    """The last evaluation is kept for a review."""
    return dataclasses.replace(problem, max_evaluations=problem.max_evaluations - 1)


def _products_left(
    problem: Minimisation, state: Position, old: Review, stopping: Stopping, cost: int
) -> Array:
    """The steps of CG that a review may take. If there are none, it does not count."""
    limit = jnp.minimum(stopping.max_steps, problem.max_evaluations).clip(max=2**29)
    left = 2 * limit + _SPARE_PRODUCTS - old.products
    calls = problem.max_evaluations - state.evaluations
    left = (
        jnp.minimum(left, calls - PROBES - SAMPLES - 3) if cost else left * (calls > 0)
    )
    if cost > 1:
        left = jnp.minimum(left, calls // cost - PROBES - SAMPLES - 11)
    return left * (state.status == RUNNING)


def _as_rounded(x: Vector, step: Vector, least: Array) -> Vector:
    """The step as rounding will take it, less any entries below `least` times x.

    In a large term, those would bring more noise than the rest of the step has slope.
    """
    step = vec.subtract(lax.optimization_barrier(vec.add(x, 1, step)), x)
    return [
        jnp.where(abs(d) < least * abs(p), 0, d) for p, d in zip(x, step, strict=True)
    ]
