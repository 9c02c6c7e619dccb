"""A minimisation as the loops see it: what it can evaluate, and how it takes a step."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core import tree
from jcg._core.operators import Operator
from jcg._core.progress import Progress, announce_step
from jcg._core.space import representable
from jcg._core.staging import Staged
from jcg._core.status import RUNNING, Status, first_status
from jcg._core.stopping import Stopping
from jcg._core.tree import Axis, Vector
from jcg._linear.affine.sets import AffineSet, twice
from jcg._nonlinear.descent import (
    Descent,
    Evaluation,
    Method,
    Proposal,
    begin,
    descend,
    dimension,
)
from jcg._nonlinear.history import NonlinearHistory, first_record, record
from jcg._nonlinear.scaling import Scaling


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


class State(NamedTuple):
    """A minimisation between steps.

    Attributes:
        scaling: None if there is an M, no memory, or one that can span the space.
        norm: ‖∇f‖∞ here.
        records: The lowest value and the lowest `norm` so far.
        stalled: The steps since either fell.
    """

    here: Evaluation
    past: Descent
    scaling: Scaling | None
    norm: Array
    records: Array
    stalled: Array
    steps: Array
    evaluations: Array
    status: Array
    history: NonlinearHistory | None


class Minimisation(eqx.Module):
    """A smooth objective, on an affine set or not."""

    objective: Staged
    M: Staged | None
    affine: AffineSet | None
    data: Vector
    max_evaluations: Array
    settings: Settings = eqx.field(static=True)

    @property
    def axis(self) -> Axis:
        return self.settings.method.axis

    def gradient(self, x: Vector) -> Vector:
        """The gradient, with its part across the set."""
        return self.objective(x)[1]

    def evaluate(self, x: Vector) -> Evaluation:
        """The objective at the admissible point nearest to x, and its slope there."""
        affine = self.affine
        x = x if affine is None else affine.restore(x, self.data)
        x = representable(x, self.settings.dtypes)
        value, gradient, aux = self.objective(x)
        if affine is None:
            return Evaluation(x, value, gradient, (aux, None))
        return Evaluation(x, value, twice(affine.project, gradient), (aux, gradient))

    def start(self, x: Vector) -> State:
        here, settings = self.evaluate(x), self.settings
        norm, history = tree.max_abs(here.gradient, self.axis), None
        if settings.history is not None:
            history = first_record(settings.history, here.value, norm)
        rank = settings.method.rank
        learns_scaling = self.M is None and rank and dimension(x, self.axis) > rank
        return State(
            here=here,
            past=begin(settings.method, x),
            scaling=Scaling.none(x) if learns_scaling else None,
            norm=norm,
            records=jnp.stack([here.value, norm]),
            stalled=jnp.int32(0),
            steps=jnp.int32(0),
            evaluations=jnp.int32(1),
            status=jnp.int32(RUNNING),
            history=history,
        )

    def preconditioner(self, state: State) -> Operator | None:
        """What the memory improves on."""
        scaling, affine = state.scaling, self.affine
        if scaling is None:
            return self.M
        if affine is None:
            return scaling.apply
        return lambda v: affine.project(scaling.apply(v))

    def is_spent(self, state: State, stopping: Stopping) -> Array:
        """Whether the steps or the evaluations have run out."""
        no_steps = state.steps >= stopping.max_steps
        return no_steps | (state.evaluations >= self.max_evaluations)

    def step(
        self, state: State, aim: Array | float, proposal: Proposal | None = None
    ) -> State:
        """One line search, which ends early at a gradient no larger than `aim`."""
        method, axis = self.settings.method, self.axis
        # Under vmap, a member that has stopped must not hold up the others' searches.
        budget = self.max_evaluations - state.evaluations
        budget = jnp.where(state.status == RUNNING, budget, 0)
        M = self.preconditioner(state)
        past, found = descend(
            method, self.evaluate, M, state.past, state.here, budget, aim, proposal
        )
        here = found.point
        norm, moved = tree.max_abs(here.gradient, axis), found.trial.t > 0
        current = jnp.stack([here.value, norm])
        s = tree.subtract(here.x, state.here.x)
        y = tree.subtract(here.gradient, state.here.gradient)
        history = state.history
        if history is not None:
            distance = tree.norm(s, axis)
            index = jnp.where(moved, state.steps, len(history.value))
            history = record(history, index, here.value, norm, distance)
        if self.settings.progress is not None:
            announce_step(self.settings.progress, moved, state.steps + 1, norm)
        gg = tree.dot(past.g, past.z, axis)
        tests_M = (state.past.age == 0) & (state.norm > 0)
        status = first_status(
            (tests_M & jnp.isnan(gg), Status.NONFINITE),
            (tests_M & (gg <= 0), Status.INDEFINITE_PRECONDITIONER),
        )
        return State(
            here=here,
            past=past,
            scaling=state.scaling and state.scaling.after(s, y, axis),
            norm=norm,
            records=jnp.minimum(state.records, current),
            stalled=jnp.where(jnp.any(current < state.records), 0, state.stalled + 1),
            steps=state.steps + moved,
            evaluations=state.evaluations + found.evaluations,
            status=status,
            history=history,
        )
