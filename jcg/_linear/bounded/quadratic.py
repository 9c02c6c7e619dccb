"""x'Ax/2 - b'x within a region, and how a point of it is measured."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcg._constraints.limits import only, others
from jcg._constraints.region import Pull, Region
from jcg._core.batching.loops import nested_loop, when
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Vector
from jcg._linear.checking.goal import FALL, Rows
from jcg._linear.system import System

# Each estimate of λ gains a factor of about eps on the last.
_MAX_ESTIMATES = 8


def norms(vectors: list[Vector], axis: Axis) -> Array:
    """Those of several vectors, for the time that it takes to compile one."""
    stacked = list(map(jnp.stack, zip(*vectors, strict=True)))
    return jax.vmap(lambda v: vec.norm(v, axis))(stacked)


class Check(NamedTuple):
    """A point with its residual b - A x - B'λ - z, which is `residual.v`.

    That is the projected gradient, but for its sign. The numbers are norms over the
    unknowns that no bound holds.

    Attributes:
        dual: The multipliers λ of the equalities.
        size: That of the load: b - B'λ, or A times the unknowns that are on a bound.
        noise: That of the residual which rounding x, the load and λ would cause.
        dual_noise: The part of that which is due to λ.
    """

    x: Vector
    dual: Vector
    residual: Pull
    norm: Array
    size: Array
    noise: Array
    dual_noise: Array

    @property
    def unit(self) -> Array:
        return vec.power_of_two(self.norm)


class Quadratic(NamedTuple):
    system: System
    b: Vector
    region: Region

    @property
    def axis(self) -> Axis:
        return self.system.settings.axis

    def row_norms(self) -> Vector:
        """Roughly those of A. An empty row has no units, and counts as the largest."""
        rows = Rows.of(self.system.A, self.b, self.axis)
        return [jnp.where(size > 0, size, rows.largest) for size in rows.sizes]

    def check(
        self, x: Vector, r: Vector, dual: Vector, is_fresh: Array, wanted: Array
    ) -> Check:
        """Measure x by r = b - A x - B'λ, which is recomputed if it `is_fresh`."""
        A, region, axis = self.system.A, self.region, self.axis
        residual, dual = self._projected(x, r, dual, is_fresh, wanted)
        load = vec.subtract(self.b, region.force(dual))
        held = A(only(others(region.limits.interior(x)), x))
        shaken = vec.add(A(vec.scrambled(x)), 1, vec.scrambled(load, seed=1))
        vectors = [load, held, shaken]
        if dual:
            vectors.append(region.force(vec.scrambled(dual, seed=2)))
        # An entry that is not finite counts even if a bound would hold it.
        g = vec.add(residual.v, 0, residual.whole)
        found = norms([g, *(only(residual.free, v) for v in vectors)], axis)
        noises = self.system.settings.eps / 2 * found[3:]
        numbers = found[0], found[1:3].max(), noises.sum(), noises[1:].sum()
        return Check(x, dual, residual, *numbers)

    def _projected(
        self, x: Vector, r: Vector, dual: Vector, is_fresh: Array, wanted: Array
    ) -> tuple[Pull, Vector]:
        """The projection of r on the tangent cone at x, and the λ that goes with it.

        B'λ is taken from b first, so that a large part across the equalities does not
        round A x away. If λ proves to have been far too large, that is done again.
        """
        region = self.region
        Ax = when(is_fresh, lambda: self.system.A(x), vec.zeros_like(x))

        def estimate(carry: tuple[Any, Vector, Array]) -> tuple[Pull, Vector, Array]:
            _, dual, left = carry
            force = region.force(dual)
            s = vec.where(is_fresh, vec.subtract(vec.subtract(self.b, force), Ax), r)
            new = region.pull(x, s, wanted)
            if not dual:
                return new, dual, left
            dual = vec.add(dual, 1, region.dual_of(vec.subtract(s, new.whole)))
            of_b, of_x, of_dual = (
                vec.max_abs(only(new.free, v)) for v in (self.b, Ax, force)
            )
            is_rough = is_fresh & wanted & (of_dual > FALL * (of_b + of_x))
            return new, dual, (left - 1) * is_rough

        start = Pull(x, region.limits.interior(x), x), dual, jnp.int32(_MAX_ESTIMATES)
        if not dual:
            return estimate(start)[:2]
        return nested_loop(lambda carry: carry[2] > 0, estimate, start)[:2]
