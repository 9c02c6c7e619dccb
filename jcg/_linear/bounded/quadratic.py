"""x'Ax/2 - b'x within a region: how a point is measured, and what is wanted of it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._constraints.limits import Mask, only, others
from jcg._constraints.region import Pull, Region
from jcg._core.batching.loops import nested_loop
from jcg._core.results.stopping import Stopping
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Vector
from jcg._linear.stalls import ACCUMULATION, is_rounding
from jcg._linear.system import System

# A residual up to this many times the level of rounding is no reason to fail.
_ROUNDINGS = 4
# Most of the load and of the rounding may lie across the equalities, where they cannot
# move x. So a solve with equalities aims lower by this factor.
_ACROSS = 256
# A force B'λ this many times the terms that it was to balance has rounded them.
_CANCELLED, _MAX_PASSES = 8, 8


class Check(NamedTuple):
    """A point with its recomputed projected gradient, which is `-pull.v`.

    The last three are norms. Each is followed by that of M times the vector, if the
    solve is to look at both.

    Attributes:
        dual: The multipliers λ of the equalities.
        norms: That of the projected gradient.
        sizes: That of the load on the free unknowns, from b or from the held ones.
        noises: That which rounding x, the load and λ would cause.
    """

    x: Vector
    Ax: Vector
    dual: Vector
    pull: Pull
    norms: Array
    sizes: Array
    noises: Array

    @property
    def unit(self) -> Array:
        return vec.power_of_two(self.norms[0])

    @property
    def is_rounding(self) -> Array:
        return jnp.all(self.norms <= ACCUMULATION * self.noises)


class Quadratic(NamedTuple):
    system: System
    b: Vector
    region: Region

    @property
    def axis(self) -> Axis:
        return self.system.settings.axis

    def check(
        self, x: Vector, Ax: Vector, dual: Vector, stopping: Stopping, wanted: Array
    ) -> Check:
        """Measure x, given A x and an estimate of λ."""
        A, region = self.system.A, self.region
        pull, dual = self._balanced(x, Ax, dual, wanted)

        def norms(v: Vector) -> Array:
            return self.norms(pull.free, v, stopping)

        load = vec.add(pull.whole, 1, Ax)
        held = A(only(others(region.limits.interior(x)), x))
        shaken = vec.add(A(vec.scrambled(x)), 1, vec.scrambled(load, seed=1))
        sizes = jnp.maximum(norms(load), norms(held))
        shaken = vec.add(shaken, 1, region.force(vec.scrambled(dual, seed=2)))
        noises = self.system.settings.eps / 2 * norms(shaken)
        # An entry that is not finite counts even if a bound would hold it.
        lost = vec.total(vec.scale(0, pull.whole), self.axis)
        return Check(x, Ax, dual, pull, norms(pull.v) + lost, sizes, noises)

    def _balanced(
        self, x: Vector, Ax: Vector, dual: Vector, wanted: Array
    ) -> tuple[Pull, Vector]:
        """The pull at x, and λ.

        B'λ is taken from b first, so that a large part across the equalities does not
        round A x away. If λ proves to have been far too large, that is done again.
        """
        region = self.region

        def balance(carry: tuple[Any, Vector, Array]) -> tuple[Pull, Vector, Array]:
            _, dual, left = carry
            force = region.force(dual)
            r = vec.subtract(vec.subtract(self.b, force), Ax)
            pull = region.pull(x, r, wanted)
            dual = vec.add(dual, 1, region.dual_of(vec.subtract(r, pull.whole)))
            terms = vec.max_abs(only(pull.free, self.b)) + vec.max_abs(
                only(pull.free, Ax)
            )
            is_rough = vec.max_abs(only(pull.free, force)) > _CANCELLED * terms
            return pull, dual, (left - 1) * (is_rough & wanted)

        if not dual:
            return region.pull(x, vec.subtract(self.b, Ax)), dual
        start = Pull(x, region.limits.interior(x), x), dual, jnp.int32(_MAX_PASSES)
        return nested_loop(lambda carry: carry[2] > 0, balance, start)[:2]

    def norms(self, free: Mask, v: Vector, stopping: Stopping) -> Array:
        v, M = only(free, v), None if stopping.aim is None else self.system.M
        vectors = [v] if M is None else [v, only(free, M(v))]
        return jnp.stack([vec.norm(u, self.axis) for u in vectors])


class Target(NamedTuple):
    """When to stop.

    A tolerance is relative to the load on the free unknowns, since what a bound takes
    up cannot move x. But that load may be nothing but rounding.

    Attributes:
        whole: The load on all the unknowns, which caps what rounding can excuse.
        from_guess: The most to leave of the residuals of a guess.
    """

    stopping: Stopping
    whole: Array
    from_guess: Array
    eps: float

    def tolerance(self, point: Check) -> Array:
        """The residual that `CONVERGED` requires."""
        rtol, size = self.stopping.rtol, point.sizes[0]
        size = jnp.maximum(size, self.eps**2 * self.whole)
        relative = jnp.maximum(rtol * size, _ROUNDINGS * point.noises[0])
        return jnp.maximum(jnp.minimum(relative, rtol * self.whole), self.stopping.atol)

    def aims(self, point: Check) -> Array:
        """The residuals to go on to."""
        stopping, tolerance = self.stopping, self.tolerance(point)
        caps = jnp.full_like(point.norms, jnp.inf).at[0].set(tolerance)
        if stopping.aim is None:
            return caps
        aims = jnp.minimum(stopping.aim * point.sizes, self.from_guess)
        aims = jnp.maximum(aims, point.noises) / (_ACROSS if point.dual else 1)
        return jnp.where(stopping.aims, jnp.minimum(aims, caps), caps)

    def passes(self, point: Check) -> Array:
        return point.norms[0] <= self.tolerance(point)

    def is_answer(self, point: Check) -> Array:
        """Whether the point passes, or only rounding keeps it from that."""
        is_noise = is_rounding(point.norms[0], point.noises[0], self.whole, self.eps)
        return self.passes(point) | is_noise

    def shortfall(self, point: Check) -> Array:
        """The factor by which the point misses its aims."""
        return jnp.where(point.norms == 0, 0, point.norms / self.aims(point)).max()
