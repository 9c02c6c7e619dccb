"""Stopping at a tolerance that the caller gave, which bounds the gradient."""

import jax
import jax.numpy as jnp
from jax import Array

from jcg._core.arguments import at_most
from jcg._core.batching.loops import nested_loop
from jcg._core.results.status import RUNNING, Status, first_status
from jcg._core.results.stopping import Stopping
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._nonlinear.descent import dimension
from jcg._nonlinear.problem import Minimisation, Position

# Steps without a new lowest value or gradient, after which rounding has the last word.
_PATIENCE = 200
# Long strides down a curved valley keep x on its walls, where the gradient is large. So
# after this many steps for each unknown the memory is dropped, and x sinks.
_FORGET = 100


def until_gradient_is_small(
    problem: Minimisation, start: Position, stopping: Stopping, tolerance: Array
) -> Position:
    """Step until ‖∇f‖∞ ≤ `tolerance`. Every pass moves, or is one of two failures."""

    def judge(state: Position) -> Position:
        # Running into rounding uses up a fixed budget early, and is no failure.
        solved = state.norm <= problem.settings.eps**0.5 * start.norm
        stuck = state.past.failures > 1
        used_up = problem.is_spent(state, stopping) | (stuck & solved & stopping.fixed)
        status = first_status(
            (start.status != RUNNING, start.status),
            (state.norm <= tolerance, Status.CONVERGED),
            (state.status != RUNNING, state.status),
            (used_up, Status.MAX_STEPS),
            (stuck, Status.LINE_SEARCH_FAILED),
            ((state.stalled > _PATIENCE) & ~stopping.fixed, Status.STAGNATED),
        )
        return state._replace(status=status)

    def step(state: Position) -> Position:
        period = at_most(_FORGET * dimension(state.here.x, problem.axis))
        forgets = (state.steps % period == 0) & (tolerance > 0)
        past = state.past._replace(age=jnp.where(forgets, 0, state.past.age))
        return judge(problem.step(state._replace(past=past), tolerance))

    return nested_loop(lambda state: state.status == RUNNING, step, judge(start))


def secant_step(problem: Minimisation, state: Position) -> Vector:
    """-‖H⁻¹‖ g, whose length estimates ‖x - x*‖. It is NaN if no step has been taken.

    A step s that changes the gradient by y = H s shows that ‖H⁻¹‖ ≥ s's / s'y. The
    largest such quotient is taken, of the last step and those in the memory.
    """
    here, past, axis = state.here, state.past, problem.axis
    whole = here.gradient if here.pull is None else vec.scale(-1, here.pull.whole)
    s, length = vec.normalise(vec.subtract(here.x, past.x), axis)
    y = vec.subtract(vec.divide(whole, past.unit), past.g)
    ss, sy = vec.dots([(s, s), (s, y)], axis)
    gain = length * ss / sy
    if past.pairs is not None:
        lengths = jax.vmap(lambda s: vec.norm(s, axis))(past.pairs.s)
        gain = jnp.fmax(gain, jnp.max(lengths * past.pairs.weights * lengths))
    gain = jnp.where(gain > 0, gain, jnp.nan)
    return vec.scale(-gain, vec.divide(here.gradient, past.unit))
