"""A minimisation as the loops see it: what it can evaluate, and how it takes a step."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._constraints.affine import AffineSet, twice
from jcg._constraints.limits import only
from jcg._constraints.region import Region
from jcg._core.results.failure import poison
from jcg._core.results.progress import Progress, announce_step
from jcg._core.results.status import RUNNING, Status, first_status
from jcg._core.results.stopping import Stopping
from jcg._core.tracing.staging import Staged
from jcg._core.vectors import vec
from jcg._core.vectors.space import representable
from jcg._core.vectors.vec import Axis, Operator, Vector
from jcg._nonlinear.bounded import StartingFace, pull_of
from jcg._nonlinear.descent import Descent, Evaluation, Proposal, Scheme, begin, descend
from jcg._nonlinear.history import NonlinearHistory, first_record, record
from jcg._nonlinear.scaling import DiagonalScaling


@dataclasses.dataclass(frozen=True)
class MinimisationSettings:
    """What is decided about a minimisation before it is compiled.

    Attributes:
        automatic: Whether the user left both tolerances to the solver.
    """

    scheme: Scheme
    dtypes: tuple[np.dtype, ...]
    eps: float
    automatic: bool
    history: int | None
    progress: Progress | None


class Position(NamedTuple):
    """A minimisation between steps.

    Attributes:
        scaling: None if there is an M, no memory, or one that can span the space.
        norm: ‖∇f‖∞ here.
        records: The lowest value and the lowest `norm` so far.
        stalled: The steps since either fell.
    """

    here: Evaluation
    past: Descent
    scaling: DiagonalScaling | None
    norm: Array
    records: Array
    stalled: Array
    steps: Array
    evaluations: Array
    status: Array
    history: NonlinearHistory | None


class Minimisation(eqx.Module):
    """A smooth objective, on an `affine` set, within a `region`, or neither."""

    objective: Staged
    M: Staged | None
    affine: AffineSet | None
    data: Vector
    region: Region | None
    max_evaluations: Array
    settings: MinimisationSettings = eqx.field(static=True)

    @property
    def axis(self) -> Axis:
        return self.settings.scheme.axis

    def gradient(self, x: Vector) -> Vector:
        """The gradient, with its part across the set."""
        return self.objective(x)[1]

    def evaluate(self, x: Vector, within: Region | None = None) -> Evaluation:
        """The objective at the admissible point nearest to x, and its slope there.

        That point may be looked for `within` a part of the region.
        """
        if (region := self.region) is not None:
            x, is_feasible = (within or region).nearest(x)
            value, gradient, aux = self.objective(x)
            pull = pull_of(region, x, gradient)
            value = poison(value, ~is_feasible)
            return Evaluation(x, value, vec.scale(-1, pull.v), (aux, gradient), pull)
        affine = self.affine
        x = x if affine is None else affine.restore(x, self.data)
        x = representable(x, self.settings.dtypes)
        value, gradient, aux = self.objective(x)
        if affine is None:
            return Evaluation(x, value, gradient, (aux, None))
        return Evaluation(x, value, twice(affine.project, gradient), (aux, gradient))

    def start(self, x: Vector) -> Position:
        here, settings = self.evaluate(x), self.settings
        norm, history = vec.max_abs(here.gradient, self.axis), None
        if settings.history is not None:
            history = first_record(settings.history, here.value, norm)
        scheme = settings.scheme
        learns_scaling = self.M is None and scheme.rank and not scheme.can_span(x)
        return Position(
            here=here,
            past=begin(scheme, x),
            scaling=DiagonalScaling.none(x) if learns_scaling else None,
            norm=norm,
            records=jnp.stack([here.value, norm]),
            stalled=jnp.int32(0),
            steps=jnp.int32(0),
            evaluations=jnp.int32(1),
            status=jnp.int32(RUNNING),
            history=history,
        )

    def preconditioner(self, state: Position) -> Operator | None:
        """What the memory improves on."""
        scaling, affine = state.scaling, self.affine
        if scaling is None:
            return self.M
        if affine is None:
            return scaling.apply
        return lambda v: affine.project(scaling.apply(v))

    def is_spent(self, state: Position, stopping: Stopping) -> Array:
        """Whether the steps or the evaluations have run out."""
        no_steps = state.steps >= stopping.max_steps
        return no_steps | (state.evaluations >= self.max_evaluations)

    def step(
        self, state: Position, aim: Array | float, proposal: Proposal | None = None
    ) -> Position:
        """One line search, which ends early at a gradient no larger than `aim`."""
        scheme, axis = self.settings.scheme, self.axis
        # Under vmap, a member that has stopped must not hold up the others' searches.
        budget = self.max_evaluations - state.evaluations
        budget = jnp.where(state.status == RUNNING, budget, 0)
        M, old, face = self.preconditioner(state), state.here, None
        if self.region is not None:
            face = StartingFace.at(self.region, old.x, old.pull, axis)
            M = face.confine(M)
        past, found = descend(
            scheme, self.evaluate, M, state.past, old, budget, aim, proposal, face
        )
        here = found.point
        norm, moved = vec.max_abs(here.gradient, axis), found.trial.t > 0
        current = jnp.stack([here.value, norm])
        s, y = vec.subtract(here.x, old.x), vec.subtract(here.gradient, old.gradient)
        if self.region is not None:
            moved_freely = self.region.limits.interior(here.x)
            y = only(moved_freely, y)
        history = state.history
        if history is not None:
            distance = vec.norm(s, axis)
            index = jnp.where(moved, state.steps, len(history.value))
            history = record(history, index, here.value, norm, distance)
        if self.settings.progress is not None:
            announce_step(self.settings.progress, moved, state.steps + 1, norm)
        gg = vec.dot(past.g, past.z, axis)
        tests_M = (state.past.age == 0) & (state.norm > 0)
        if face is not None:  # On a face with no room, a gradient is only rounding.
            tests_M &= (self.M is not None) & (vec.max_abs(past.z, axis) > 0)
        status = first_status(
            (tests_M & jnp.isnan(gg), Status.NONFINITE),
            (tests_M & (gg <= 0), Status.INDEFINITE_PRECONDITIONER),
        )
        return Position(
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
