"""Stopping at a tolerance that the caller gave, which bounds the gradient."""

from jax import Array

from jcg._core.loops import while_loop
from jcg._core.status import RUNNING, Status, first_status
from jcg._core.stopping import Stopping
from jcg._nonlinear.problem import Minimisation, State

# Steps without a new lowest value or gradient, after which rounding has the last word.
_PATIENCE = 200


def until_gradient_is_small(
    problem: Minimisation, start: State, stopping: Stopping, tolerance: Array
) -> State:
    """Step until ‖∇f‖∞ ≤ `tolerance`. Every pass moves, or is one of two failures."""

    def judge(state: State) -> State:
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

    return while_loop(
        lambda state: state.status == RUNNING,
        lambda state: judge(problem.step(state, tolerance)),
        judge(start),
    )
