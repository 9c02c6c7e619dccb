"""A box as the solvers see it: on packed vectors, with any equalities that cut it.

A *face* is what is left of the region when some unknowns are held on their bounds. It
is an affine set, on which a problem is one that the other solvers know.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._constraints.affine import Feasibility, NullSpace
from jcg._constraints.limits import Limits, Mask, only, others, select
from jcg._constraints.nearest import (
    Adapted,
    Nearest,
    OneRow,
    OnPacked,
    for_function,
    for_matrix,
)
from jcg._constraints.polytope import shift_into
from jcg._core.batching.loops import nested_loop
from jcg._core.results.failure import Outcome
from jcg._core.results.status import Cause, Status, first_cause
from jcg._core.tracing.placement import automatically, replicated
from jcg._core.tracing.staging import stage
from jcg._core.vectors import vec
from jcg._core.vectors.space import Groups, Space, representable, to_row
from jcg._core.vectors.vec import Axis, Operator, Vector


class Pull(NamedTuple):
    """A force r at a point, less what the constraints there take up.

    Attributes:
        v: The direction nearest to r in which the point can move.
        free: The unknowns that no bound holds against it.
        whole: r less only what the equalities take. It is `v` where that is free.
    """

    v: Vector
    free: Mask
    whole: Vector

    @property
    def held(self) -> Vector:
        """What the bounds take: their multipliers."""
        return only(others(self.free), self.whole)


class Entry(NamedTuple):
    """Whether a point was found in a region, and what may have kept it from that."""

    is_feasible: Array
    is_crossed: Array
    is_finite: Array


class Region(eqx.Module):
    """The x within `limits` that lie in the set `affine`, if there is one.

    Attributes:
        data: The d of B x = d.
        entries: B, if it is a matrix that can be factorised for each face.
    """

    limits: Limits
    affine: NullSpace | None
    data: Vector
    entries: Any
    groups: Groups = eqx.field(static=True)

    def holding(self, free: Mask, x: Vector) -> "Region":
        """The part in which only the `free` unknowns differ from those of x."""
        limits = Limits(*(select(free, limit, x) for limit in self.limits))
        return dataclasses.replace(self, limits=limits)

    def nearest(self, v: Vector, wanted: Any = True) -> tuple[Vector, Array]:
        """The nearest point within the limits, and whether it meets the equalities."""
        limits, found = self.limits, jnp.bool_(True)
        if self.affine is not None:
            v, found = shift_into(self.affine, self.data, limits, v, jnp.bool_(wanted))
        dtypes = tuple(group[0].dtype for group in self.groups)
        return representable(limits.clip(v), dtypes), found

    def nearest_move(self, limits: Limits, v: Vector) -> tuple[Vector, Array]:
        """The s nearest to v within these `limits`, and whether it has B s = 0."""
        found = jnp.bool_(True)
        if self.affine is not None:
            v, found = shift_into(self.affine, None, limits, v, found)
        return limits.clip(v), found

    def restore(self, x: Vector, wanted: Array) -> tuple[Vector, Array]:
        """Undo the drift of x from the equalities, on its own face if that will do."""
        if self.affine is None:
            return vec.where(wanted, self.nearest(x)[0], x), jnp.bool_(True)

        def attempt(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
            tries = carry[2]
            free = [inside | (tries > 0) for inside in self.limits.interior(x)]
            return *self.holding(free, x).nearest(x), tries + 1

        start = x, ~wanted, jnp.int32(0)
        return nested_loop(lambda c: ~c[1] & (c[2] < 2), attempt, start)[:2]

    def enter(self, x0: Vector, axis: Axis) -> tuple[Vector, Entry]:
        is_crossed = self.limits.are_crossed(axis)
        x, is_found = self.nearest(x0, wanted=~is_crossed)
        is_finite = jnp.isfinite(vec.max_abs([*x, *self.missed_by(x)], axis))
        return x, Entry(is_found & ~is_crossed, is_crossed, is_finite)

    def overrule(self, outcome: Outcome, entry: Entry) -> Outcome:
        """The outcome of a solve, in the light of what is wrong with the region."""
        is_empty = entry.is_crossed | (~entry.is_feasible & entry.is_finite)
        cause = first_cause(
            (entry.is_crossed, Cause.CROSSED_BOUNDS),
            (is_empty, Cause.MISSED_BOX),
            (True, outcome.cause),
        )
        status = jnp.where(is_empty, jnp.int32(Status.INFEASIBLE), outcome.status)
        outcome = outcome._replace(status=status, cause=cause)
        if self.affine is None:
            return outcome
        is_stale = self.affine.is_stale(self.limits.lower) & ~entry.is_crossed
        return Feasibility(inexact=is_stale).overrule(outcome)

    def near_zero(self) -> Vector:
        """A point with about the least size that the region allows, found cheaply."""
        x = self.limits.clip(vec.zeros_like(self.limits.lower))
        if self.affine is None:
            return x
        return self.limits.clip(self.affine.restore(x, self.data))

    def pull(self, x: Vector, r: Vector, wanted: Any = True) -> Pull:
        cone = self.limits.cone(x)
        if self.affine is None:
            return Pull(cone.clip(r), cone.admits(r), r)
        whole, _ = shift_into(self.affine, self.affine.zero, cone, r, jnp.bool_(wanted))
        # Where x has no room at all, the projection leaves a trace and not a zero.
        v, eps = cone.clip(whole), jnp.finfo(vec.real_dtype(r)).eps
        is_trace = vec.max_abs(v) < eps**1.5 * vec.max_abs(cone.clip(r))
        return Pull(vec.scale(~is_trace, v), cone.admits(whole), whole)

    def missed_by(self, x: Vector) -> Vector:
        """d - B x."""
        rows = [] if self.affine is None else self.affine.matrix(x)
        return vec.subtract(self.data, rows)

    def force(self, dual: Vector) -> Vector:
        """B'λ."""
        zero = vec.zeros_like(self.limits.lower)
        return zero if self.affine is None else self.affine.couple(zero, dual)[0]

    def dual_of(self, force: Vector) -> Vector:
        """The λ for a force B'λ."""
        if self.affine is None:
            return []
        return self.affine.nearest(force, self.affine.zero)[1]

    def face(self, free: Mask) -> NullSpace | None:
        """The equalities on the `free` unknowns alone, factorised."""
        if (affine := self.affine) is None:
            return None
        like = self.limits.lower
        matrix = stage(lambda v: affine.matrix(only(free, v)), like)
        nearest: Nearest
        if sum(part.size for part in affine.zero) == 1:
            only_row = self.force([1 + part for part in affine.zero])
            nearest = OneRow.of(only(free, only_row), affine.zero)
        elif self.entries is None:
            nearest = for_function(matrix, like, affine.zero)
        else:
            weights = [part.astype(vec.real_dtype(like)) for part in free]
            row = automatically(
                lambda v: to_row(self.groups, v), replicated(like), weights
            )
            nearest = OnPacked(for_matrix(self.entries, row), self.groups)
        return NullSpace(matrix, _Confined(nearest, free), affine.zero, affine.eps)

    def along(self, free: Mask) -> Operator:
        """The orthogonal projection onto the directions within a face."""
        face = self.face(free)
        return (lambda v: only(free, v)) if face is None else face.project

    def sides(self, x: Vector, force: Vector) -> Vector:
        """-1 where x is on its lower bound, 1 on its upper, and 0 between them.

        If the two are equal, it is on the one that the `force` presses it to.
        """

        def of(x: Array, force: Array, lower: Array, upper: Array) -> Array:
            is_high = (x >= upper) & ((x > lower) | (force > 0))
            return is_high.astype("int8") - ((x <= lower) & ~is_high).astype("int8")

        return list(map(of, *lax.stop_gradient((x, force, *self.limits))))

    def placed(self, sides: Vector, x: Vector) -> Vector:
        """x, with its bound in place of each unknown that is on one of these sides."""
        x = select([side < 0 for side in sides], self.limits.lower, x)
        return select([side > 0 for side in sides], self.limits.upper, x)

    def report(self, space: Space, x: Vector, force: Vector) -> dict[str, Any]:
        """The fields that a `Box` adds to a solution."""
        space = space.without_passengers()
        sides = space.unpack(self.sides(x, force))
        active = jax.tree.map(lambda side: side.astype("int8"), sides)
        return {"active": active, "bound_multipliers": space.unpack(force)}


class _Confined(Adapted):
    """A solver for a matrix with empty columns, whose rounding stays out of them."""

    free: Mask

    def __call__(self, v: Vector, d: Vector) -> tuple[Vector, Vector]:
        x, mu = self.solver(only(self.free, v), d)
        return only(self.free, x), mu
