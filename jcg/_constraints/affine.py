"""Affine sets as the solvers see them: on packed vectors, ready to project.

A set adds dual unknowns and equations to A x = b, so that the whole is one
self-adjoint system whose derivatives are those of any linear solve:

    B x = d                        x = offset + Z y

    [A  B'] [x]   [b]              [A   I    0] [x]   [b     ]
    [B  0 ] [λ] = [d]              [I   0   -Z] [λ] = [offset]
                                   [0  -Z'   0] [y]   [0     ]

`dual` below is everything after x, and `data` everything after b. A derivative solve
has other data than the user's, so they are arguments and not fields.
"""

import abc
import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jcg._constraints.nearest import Idempotent, Nearest, negligible, roughened
from jcg._core.batching.members import anywhere
from jcg._core.differentiation.linear_map import as_linear_map
from jcg._core.operators.kinds import adjoint
from jcg._core.results.failure import Outcome
from jcg._core.results.status import Cause, Status, first_cause, first_status
from jcg._core.tracing.staging import Staged
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Operator, Vector


def twice(project: Operator, v: Vector) -> Vector:
    """The first pass may remove most of v. The second removes what that rounded off."""
    return lax.fori_loop(0, 2, lambda _, v: project(v), v)


class Feasibility(NamedTuple):
    """What is wrong with a set, if anything, in the light of a solve on it."""

    empty: Array | bool = False
    inexact: Array | bool = False
    unsound: Array | bool = False

    @property
    def is_hopeless(self) -> Array:
        """Whether no step can help."""
        return jnp.logical_or(self.inexact, self.unsound)

    def joined(self, other: "Feasibility") -> "Feasibility":
        return Feasibility(*(a | b for a, b in zip(self, other, strict=True)))

    def overrule(self, outcome: Outcome) -> Outcome:
        """The outcome of that solve, which measured its residual by the set's word."""
        lost = outcome.status == Status.NONFINITE
        status = first_status(
            (lost, outcome.status),
            (self.inexact, Status.STAGNATED),
            (self.empty | self.unsound, Status.INFEASIBLE),
            (True, outcome.status),
        )
        cause = first_cause(
            (lost, outcome.cause),
            (self.inexact, Cause.INEXACT_PROJECTION),
            (self.unsound, Cause.NOT_A_PROJECTION),
            (self.empty, Cause.UNKNOWN),
            (True, outcome.cause),
        )
        return outcome._replace(status=status, cause=cause)


class AffineSet(eqx.Module):
    """What a solver needs of a constraint.

    Attributes:
        matrix: B, or Z. Derivatives pass through this alone.
        nearest: The solver for the rows of B, or for the columns of Z.
        zero: A zero vector with an entry for each of these.
        eps: The rounding error of the user's vectors.
    """

    matrix: Staged
    nearest: Nearest
    zero: Vector
    eps: float = eqx.field(static=True)

    @abc.abstractmethod
    def project(self, v: Vector) -> Vector:
        """The orthogonal projection onto the directions within the set."""

    @abc.abstractmethod
    def restore(self, x: Vector, data: Vector) -> Vector:
        """The point of the set that is nearest to x."""

    @abc.abstractmethod
    def without_normal_part(self, v: Vector) -> Vector:
        """v less nearly all of its part across the set, found with the matrix itself.

        The rounding of the factors then scales with what is left, and not with v.
        """

    @abc.abstractmethod
    def couple(self, x: Vector, dual: Vector) -> tuple[Vector, Vector]:
        """What the set adds to A x, and the rows of the system below that."""

    @abc.abstractmethod
    def conclude(
        self,
        x: Vector,
        nearest: Vector,
        r: Vector,
        data: Vector,
        idle: Array,
        axis: Axis,
    ) -> tuple[Vector, Feasibility]:
        """The dual unknowns at a solution x, and a check against the matrix itself.

        Args:
            nearest: The point of the set that is nearest to zero.
            r: b - A x.
            idle: Whether nothing acts along the set, so that x - `nearest` is rounding.
        """

    @staticmethod
    @abc.abstractmethod
    def rows_of(matrix: Staged, zero: Vector) -> Operator:
        """The matrix that `nearest` is for: B, or Z'."""

    def rows(self) -> Operator:
        return self.rows_of(self.matrix, self.zero)

    def forecast(self, nearest: Vector, data: Vector) -> Feasibility:
        """What can be said before a solve, given the point that is nearest to zero."""
        return Feasibility()

    def may_be_empty(self, x: Vector, data: Vector) -> Array | bool:
        """Whether a point that has been restored is outside the set all the same."""
        return False

    def entered(self, x: Vector, nearest: Vector, data: Vector, axis: Axis) -> Vector:
        """A guess moved into the set, or `nearest` if only rounding is left of it."""
        inside = self.restore(x, data)
        left, whole = (
            vec.norm(lax.stop_gradient(v), axis)
            for v in (vec.subtract(inside, nearest), x)
        )
        return vec.where(left < 16 * self.eps * whole, nearest, inside)

    def load(self, b: Vector, data: Vector) -> Vector:
        """The vector whose projection that of A x must equal."""
        return b

    def differentiable(self) -> "AffineSet":
        """This set with projections that have derivatives, as `Unrolled` needs."""
        return dataclasses.replace(self, nearest=_Differentiable(self))

    def for_steps(self) -> "AffineSet":
        """This set with projections that are quicker, and have a negligible error."""
        return dataclasses.replace(self, nearest=roughened(self.nearest))

    def _split(self, v: Vector) -> tuple[Vector, Vector]:
        return self.nearest(v, self.zero)

    def _accounts_for(self, v: Vector, out: Vector, mu: Vector, image: Vector) -> Array:
        """Whether the `image` of μ under the matrix is what `_split` took from v.

        It is not if the leaves of a constraint have changed since it was factorised.
        """
        v, out, mu, image, scaling = lax.stop_gradient(
            (v, out, mu, image, self.nearest.scaling)
        )
        size = vec.norm(v) + vec.norm([m / s for m, s in zip(mu, scaling, strict=True)])
        gap = vec.norm(vec.subtract(vec.subtract(v, out), image))
        return gap <= 4 * negligible(self.eps) * size

    def _violation(self, x: Vector, data: Vector) -> Vector:
        """C x - data, as if the rows had unit length."""
        violation = vec.subtract(self.rows()(x), data)
        return lax.stop_gradient(vec.multiply(self.nearest.scaling, violation))


class NullSpace(AffineSet):
    """B x = d."""

    def project(self, v: Vector) -> Vector:
        return self._split(v)[0]

    def restore(self, x: Vector, data: Vector) -> Vector:
        return self.nearest(x, data)[0]

    def without_normal_part(self, v: Vector) -> Vector:
        return vec.subtract(v, adjoint(self.matrix, v)(self._split(v)[1]))

    def may_be_empty(self, x: Vector, data: Vector) -> Array:
        x, scaled = lax.stop_gradient((x, vec.multiply(self.nearest.scaling, data)))
        size = vec.norm(x) + vec.norm(scaled)
        return ~(vec.norm(self._violation(x, data)) <= negligible(self.eps) * size)

    def couple(self, x: Vector, dual: Vector) -> tuple[Vector, Vector]:
        return adjoint(self.matrix, x)(dual), self.matrix(x)

    def conclude(
        self,
        x: Vector,
        nearest: Vector,
        r: Vector,
        data: Vector,
        idle: Array,
        axis: Axis,
    ) -> tuple[Vector, Feasibility]:
        out, mu = self._split(r)
        inexact = ~self._accounts_for(r, out, mu, adjoint(self.matrix, x)(mu))
        outside, empty = self.may_be_empty(x, data), self.may_be_empty(nearest, data)
        inexact |= outside & ~empty & ~idle
        return mu, Feasibility(empty & outside, inexact)

    def is_stale(self, like: Vector) -> Array:
        """Whether the factorisation is seen not to be that of the matrix."""
        v = vec.irregular(like)
        out, mu = self._split(v)
        return ~self._accounts_for(v, out, mu, adjoint(self.matrix, v)(mu))

    def forecast(self, nearest: Vector, data: Vector) -> Feasibility:
        if self.nearest.is_direct:
            return Feasibility()
        outside = self.may_be_empty(nearest, data)
        inexact = lax.cond(
            anywhere(outside),
            lambda: outside & ~self._rows_contradict(nearest, data),
            lambda: outside,
        )
        return Feasibility(inexact=inexact)

    def _rows_contradict(self, x: Vector, data: Vector) -> Array:
        """Whether the rows are to blame for x missing the set, and not their solver.

        The proof is a combination w of the violated rows with B'w = 0.
        """
        fixed, x, data = lax.stop_gradient((self, x, data))
        scaling = fixed.nearest.scaling
        w = vec.multiply(scaling, vec.normalise(fixed._violation(x, data))[0])
        left, mu = fixed._split(adjoint(fixed.matrix, x)(w))
        w = vec.subtract(w, mu)
        size = vec.norm([part / s for part, s in zip(w, scaling, strict=True)])
        return (size > self.eps**0.5) & (vec.norm(left) <= negligible(self.eps) * size)

    @staticmethod
    def rows_of(matrix: Staged, zero: Vector) -> Operator:
        return matrix


class Span(AffineSet):
    """x = offset + Z y."""

    def project(self, v: Vector) -> Vector:
        return vec.subtract(v, self._split(v)[0])

    def restore(self, x: Vector, data: Vector) -> Vector:
        offset = data[: len(x)]
        return vec.add(offset, 1, self.project(vec.subtract(x, offset)))

    def without_normal_part(self, v: Vector) -> Vector:
        return self.nearest(vec.zeros_like(v), self.rows()(v))[0]

    def couple(self, x: Vector, dual: Vector) -> tuple[Vector, Vector]:
        force, y = dual[: len(x)], dual[len(x) :]
        along = vec.scale(-1, self.rows()(force))
        return force, [*vec.subtract(x, self.matrix(y)), *along]

    def conclude(
        self,
        x: Vector,
        nearest: Vector,
        r: Vector,
        data: Vector,
        idle: Array,
        axis: Axis,
    ) -> tuple[Vector, Feasibility]:
        moved = vec.subtract(x, data[: len(x)])
        out, y = self._split(moved)
        exact = self._accounts_for(moved, out, y, self.matrix(y))
        limit = 4 * negligible(self.eps) if self.nearest.is_direct else self.eps**0.5
        across, along = lax.stop_gradient(self._split(r))
        exact &= self._accounts_for(r, across, along, self.matrix(along))
        felt = vec.norm(self._violation(across, self.zero))
        exact &= felt <= limit * vec.norm(lax.stop_gradient(r))
        return [*r, *y], Feasibility(inexact=~exact)

    @staticmethod
    def rows_of(matrix: Staged, zero: Vector) -> Operator:
        return adjoint(matrix, zero)

    def load(self, b: Vector, data: Vector) -> Vector:
        return vec.add(b, 1, self.nearest(vec.zeros_like(b), data[len(b) :])[0])


class Image(Span):
    """x = offset + P v, for a P that is said to be an orthogonal projection."""

    sound: Array

    def forecast(self, nearest: Vector, data: Vector) -> Feasibility:
        return Feasibility(unsound=~self.sound)

    def project(self, v: Vector) -> Vector:
        if isinstance(self.nearest, Idempotent):
            return self.nearest.C(v)
        return super().project(v)

    def without_normal_part(self, v: Vector) -> Vector:
        return self.project(v)

    def conclude(
        self,
        x: Vector,
        nearest: Vector,
        r: Vector,
        data: Vector,
        idle: Array,
        axis: Axis,
    ) -> tuple[Vector, Feasibility]:
        y = self._split(vec.subtract(x, data[: len(x)]))[1]
        return [*r, *y], Feasibility()


class _Differentiable(eqx.Module):
    """The nearest point as the solution of [I C'; C 0] [x; μ] = [v; d]."""

    plain: AffineSet

    @property
    def scaling(self) -> Vector:
        return self.plain.nearest.scaling

    @property
    def is_direct(self) -> bool:
        return self.plain.nearest.is_direct

    def __call__(self, v: Vector, d: Vector) -> tuple[Vector, Vector]:
        C, k = self.plain.rows(), len(v)

        def product(u: Vector) -> Vector:
            return [*vec.add(u[:k], 1, adjoint(C, v)(u[k:])), *C(u[:k])]

        def solve(rhs: Vector) -> tuple[Vector, None]:
            x, mu = self.plain.nearest(rhs[:k], rhs[k:])
            return [*x, *mu], None

        u, _ = as_linear_map(product, [*v, *d], solve, solve)
        return u[:k], u[k:]
