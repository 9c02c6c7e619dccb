"""The loop of nonlinear CG, and when it stops."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core import tree
from jcg._core.blocks import put
from jcg._core.failure import Outcome, poison
from jcg._core.loops import while_loop
from jcg._core.placement import agreed, varying_axes
from jcg._core.progress import Progress, announce_end, announce_step
from jcg._core.space import representable
from jcg._core.staging import Staged
from jcg._core.status import RUNNING, Cause, Status, first_cause, first_status
from jcg._core.stopping import Stopping
from jcg._core.tree import Vector
from jcg._linear.affine.sets import AffineSet, twice
from jcg._nonlinear.descent import Descent, Evaluation, Method, begin, descend

# Steps without a new lowest value or gradient, after which rounding has the last word.
_PATIENCE = 200
_PATIENCE_ONCE_CONVERGED = 10
# In float32, √eps leaves too few digits of x. This is about 64 eps.
_AIM = 2.0**-17


class NonlinearHistory(eqx.Module):
    """What each step of `nonlinear_cg` did. Entries past the last step are NaN.

    Attributes:
        value: The objective after 0, 1, …, `max_steps` steps.
        gradient_norm: ‖∇f‖∞ at the same points.
        step: The distance ‖x⁺ - x‖₂ covered by each step.
    """

    value: Array
    gradient_norm: Array
    step: Array


@dataclasses.dataclass(frozen=True)
class Settings:
    """What is decided about a minimisation before it is compiled.

    Attributes:
        automatic: Whether the user left both tolerances to the solver.
    """

    method: Method
    dtypes: tuple[np.dtype, ...]
    eps: float
    automatic: bool
    history: int | None
    progress: Progress | None


class Answer(NamedTuple):
    """The differentiable results. `dual` is empty without a constraint."""

    x: Vector
    dual: Vector
    value: Array
    aux: Any


class Extras(NamedTuple):
    history: NonlinearHistory | None
    evaluations: Array
    tolerance: Array


class _State(NamedTuple):
    here: Evaluation
    past: Descent
    norm: Array
    records: Array
    stalled: Array
    steps: Array
    evaluations: Array
    status: Array
    history: NonlinearHistory | None


class Minimisation(eqx.Module):
    """A smooth objective, on an affine set or not, with a way to minimise it."""

    objective: Staged
    M: Staged | None
    affine: AffineSet | None
    data: Vector
    max_evaluations: Array
    settings: Settings = eqx.field(static=True)

    def evaluate(self, x: Vector) -> Evaluation:
        """The objective at the admissible point nearest to x, and its slope there."""
        affine = self.affine
        x = x if affine is None else affine.restore(x, self.data)
        x = representable(x, self.settings.dtypes)
        value, gradient, aux = self.objective(x)
        if affine is None:
            return Evaluation(x, value, gradient, (aux, None))
        return Evaluation(x, value, twice(affine.project, gradient), (aux, gradient))

    def solve(self, x0: Vector, stopping: Stopping) -> tuple[Answer, Outcome]:
        settings, affine, axis = self.settings, self.affine, self.settings.method.axis
        first, feasible = x0, jnp.bool_(True)
        if affine is not None:
            nearest = twice(lambda x: affine.restore(x, self.data), tree.zeros_like(x0))
            first = affine.entered(x0, nearest, self.data, axis)
        start = self.evaluate(first)
        if affine is not None:
            outside = (affine.may_be_empty(x, self.data) for x in (nearest, start.x))
            forecast = affine.forecast(nearest, self.data)
            feasible &= ~forecast.is_hopeless & ~jnp.logical_and(*outside)
        first_norm = tree.max_abs(start.gradient, axis)
        tolerance, aim, evaluations = self._tolerances(start, first_norm, stopping)
        finite = jnp.isfinite(start.value + 0 * first_norm + 0 * tree.max_abs(x0, axis))

        def judge(state: _State) -> _State:
            met = state.norm <= tolerance
            patience = jnp.where(met, _PATIENCE_ONCE_CONVERGED, _PATIENCE)
            spent = state.steps >= stopping.max_steps
            spent |= state.evaluations >= self.max_evaluations
            # Running into rounding uses up a fixed budget early, and is no failure.
            solved = stopping.fixed & (state.norm <= settings.eps**0.5 * first_norm)
            stuck = state.past.failures > 1
            status = first_status(
                (~finite | jnp.isnan(tolerance), Status.NONFINITE),
                (~feasible, Status.INFEASIBLE),
                (state.norm <= aim, Status.CONVERGED),
                (state.status != RUNNING, state.status),
                (spent | (stuck & solved), Status.MAX_STEPS),
                (stuck, Status.LINE_SEARCH_FAILED),
                ((state.stalled > patience) & ~stopping.fixed, Status.STAGNATED),
            )
            ended = met & (status != RUNNING) & finite & feasible
            return state._replace(
                status=jnp.where(ended, jnp.int32(Status.CONVERGED), status)
            )

        history, count = None, jnp.int32(0)
        if settings.history is not None:
            history = _first_record(settings.history, start.value, first_norm)
        state = _State(
            here=start,
            past=begin(settings.method, x0),
            norm=first_norm,
            records=jnp.stack([start.value, first_norm]),
            stalled=count,
            steps=count,
            evaluations=evaluations,
            status=jnp.int32(RUNNING),
            history=history,
        )
        state = while_loop(
            lambda s: s.status == RUNNING,
            lambda s: judge(self._step(s, aim)),
            judge(state),
        )

        x, value, _, (aux, gradient) = state.here
        budget = stopping.fixed & (state.status == Status.MAX_STEPS)
        cause = first_cause((budget, Cause.BUDGET))
        extras = Extras(state.history, state.evaluations, tolerance)
        outcome = Outcome(state.status, state.steps, state.norm, cause, extras)
        dual: Vector = []
        if affine is not None:
            # A step that cancels most of x leaves its rounding across the set.
            inside = affine.restore(x, self.data)
            idle = tree.norm(inside, axis) <= settings.eps * tree.norm(x, axis)
            force = tree.scale(-1, gradient)
            dual, verdict = affine.conclude(
                inside, nearest, force, self.data, idle, axis
            )
            outcome = verdict.joined(forecast).overrule(outcome)
        lost = state.status == Status.NONFINITE
        answer, norm = poison((Answer(x, dual, value, aux), state.norm), lost)
        announce_end(settings.progress, state.steps, norm)
        return self._retyped(answer), agreed(outcome._replace(residual_norm=norm), axis)

    def _retyped(self, answer: Answer) -> Answer:
        """The loop marks all as varying over shards. Undo that for global results."""
        axis, (value, _, aux) = self.settings.method.axis, self.objective.out_types

        def retype(leaf: Array, original: Any) -> Array:
            same = varying_axes(leaf) == original.manual_axis_type.varying
            return leaf if same else agreed(leaf, axis)

        value, aux = jax.tree.map(retype, (answer.value, answer.aux), (value, aux))
        return answer._replace(value=value, aux=aux)

    def _tolerances(
        self, start: Evaluation, norm: Array, stopping: Stopping
    ) -> tuple[Array, Array, Array]:
        """The tolerance, the gradient to stop at, and the evaluations used so far."""
        tolerance = jnp.maximum(stopping.rtol * norm, stopping.atol)
        if not self.settings.automatic:
            return tolerance, tolerance, jnp.int32(1)
        eps, axis = self.settings.eps, self.settings.method.axis
        relative = max(min(eps**0.5, _AIM), 2 * eps)

        # A start that is nearly right has a tiny gradient, of which no fraction can be
        # reached. What is small is learned instead by changing x in its last digits.
        def probe() -> Array:
            pairs = zip(start.x, start.gradient, strict=True)
            nearby = self.evaluate(
                [x - relative * abs(x) * jnp.sign(g) for x, g in pairs]
            )
            change = tree.max_abs(tree.subtract(nearby.gradient, start.gradient), axis)
            return jnp.where(jnp.isfinite(change), change, 0)

        wanted = (
            (self.max_evaluations > 1) & (norm > 0) & jnp.isfinite(norm + start.value)
        )
        wanted &= tree.max_abs(start.x, axis) > 0
        atol = lax.cond(wanted, probe, lambda: jnp.zeros_like(norm))
        aim = jnp.maximum(relative * norm, atol)
        return jnp.maximum(tolerance, aim), aim, jnp.int32(1) + wanted

    def _step(self, state: _State, aim: Array) -> _State:
        method, axis = self.settings.method, self.settings.method.axis
        # Under vmap, a member that has stopped must not hold up the others' searches.
        budget = self.max_evaluations - state.evaluations
        budget = jnp.where(state.status == RUNNING, budget, 0)
        past, found = descend(
            method, self.evaluate, self.M, state.past, state.here, budget, aim
        )
        here = found.point
        norm, moved = tree.max_abs(here.gradient, axis), found.trial.t > 0
        current = jnp.stack([here.value, norm])
        history = state.history
        if history is not None:
            distance = tree.norm(tree.subtract(here.x, state.here.x), axis)
            index = jnp.where(moved, state.steps, len(history.value))
            history = _record(history, index, here.value, norm, distance)
        if self.settings.progress is not None:
            announce_step(self.settings.progress, moved, state.steps + 1, norm)
        gg = tree.dot(past.g, past.z, axis)
        status = first_status(
            ((state.past.age == 0) & jnp.isnan(gg), Status.NONFINITE),
            ((state.past.age == 0) & (gg <= 0), Status.INDEFINITE_PRECONDITIONER),
        )
        return _State(
            here=here,
            past=past,
            norm=norm,
            records=jnp.minimum(state.records, current),
            stalled=jnp.where(jnp.any(current < state.records), 0, state.stalled + 1),
            steps=state.steps + moved,
            evaluations=state.evaluations + found.evaluations,
            status=status,
            history=history,
        )


def _first_record(steps: int, value: Array, norm: Array) -> NonlinearHistory:
    blank = jnp.full(steps + 1, jnp.nan, value.dtype)
    return NonlinearHistory(blank.at[0].set(value), blank.at[0].set(norm), blank[1:])


def _record(
    history: NonlinearHistory, index: Array, value: Array, norm: Array, step: Array
) -> NonlinearHistory:
    return NonlinearHistory(
        put(history.value, index + 1, value),
        put(history.gradient_norm, index + 1, norm),
        put(history.step, index, step),
    )
