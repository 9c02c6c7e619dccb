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

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jcg._core import tree
from jcg._core.implicit import as_linear_map
from jcg._core.operators import Operator, adjoint
from jcg._core.staging import Staged
from jcg._core.tree import Axis, Vector
from jcg._linear.affine.nearest import Nearest, Projection, negligible


def twice(project: Operator, v: Vector) -> Vector:
    """The first pass may remove most of v. The second removes what that rounded off."""
    return jax.lax.fori_loop(0, 2, lambda _, v: project(v), v)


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
    def contains(self, x: Vector, data: Vector, axis: Axis) -> Array:
        """Whether x is in the set, to rounding."""

    @abc.abstractmethod
    def couple(self, x: Vector, dual: Vector) -> tuple[Vector, Vector]:
        """What the set adds to A x, and the rows of the system below that."""

    @abc.abstractmethod
    def dual(self, x: Vector, r: Vector, data: Vector) -> Vector:
        """The dual unknowns at a solution x, where b - A x is r."""

    @staticmethod
    @abc.abstractmethod
    def rows_of(matrix: Staged, zero: Vector) -> Operator:
        """The matrix that `nearest` is for: B, or Z'."""

    def rows(self) -> Operator:
        return self.rows_of(self.matrix, self.zero)

    def load(self, b: Vector, data: Vector) -> Vector:
        """The vector whose projection that of A x must equal."""
        return b

    def differentiable(self) -> "AffineSet":
        """This set with projections that have derivatives, as `Unrolled` needs."""
        return dataclasses.replace(self, nearest=_Implicit(self))

    def _split(self, v: Vector) -> tuple[Vector, Vector]:
        return self.nearest(v, self.zero)


class Kernel(AffineSet):
    """B x = d."""

    def project(self, v: Vector) -> Vector:
        return self._split(v)[0]

    def restore(self, x: Vector, data: Vector) -> Vector:
        return self.nearest(x, data)[0]

    def contains(self, x: Vector, data: Vector, axis: Axis) -> Array:
        scaling = self.nearest.scaling
        violation = tree.multiply(scaling, tree.subtract(self.matrix(x), data))
        size = tree.norm(x) + tree.norm(tree.multiply(scaling, data))
        return tree.norm(violation) <= negligible(self.eps) * size

    def couple(self, x: Vector, dual: Vector) -> tuple[Vector, Vector]:
        return adjoint(self.matrix, x)(dual), self.matrix(x)

    def dual(self, x: Vector, r: Vector, data: Vector) -> Vector:
        return self._split(r)[1]

    @staticmethod
    def rows_of(matrix: Staged, zero: Vector) -> Operator:
        return matrix


class Span(AffineSet):
    """x = offset + Z y."""

    def project(self, v: Vector) -> Vector:
        if isinstance(self.nearest, Projection):
            return self.nearest.C(v)
        return tree.subtract(v, self._split(v)[0])

    def restore(self, x: Vector, data: Vector) -> Vector:
        offset = data[: len(x)]
        return tree.add(offset, 1, self.project(tree.subtract(x, offset)))

    def contains(self, x: Vector, data: Vector, axis: Axis) -> Array:
        # A user's projection is not to be trusted, so it is tried on a random vector.
        # An inexact solver could not represent the set either, and fails here too.
        probe = tree.random_like(jax.random.key(0), x)
        inside = self.project(probe)
        outside, size = tree.subtract(probe, inside), tree.norm(probe, axis)
        slack = self.eps**0.5 * tree.norm(outside, axis) + negligible(self.eps) * size
        orthogonal = jnp.abs(tree.dot(inside, outside, axis)) <= slack * size
        return orthogonal & (tree.norm(self.project(outside), axis) <= slack)

    def couple(self, x: Vector, dual: Vector) -> tuple[Vector, Vector]:
        force, y = dual[: len(x)], dual[len(x) :]
        along = tree.scale(-1, self.rows()(force))
        return force, tree.subtract(x, self.matrix(y)) + along

    def dual(self, x: Vector, r: Vector, data: Vector) -> Vector:
        return r + self._split(tree.subtract(x, data[: len(x)]))[1]

    @staticmethod
    def rows_of(matrix: Staged, zero: Vector) -> Operator:
        return adjoint(matrix, zero)

    def load(self, b: Vector, data: Vector) -> Vector:
        return tree.add(b, 1, self.nearest(tree.zeros_like(b), data[len(b) :])[0])


class _Implicit(eqx.Module):
    """The nearest point as the solution of [I C'; C 0] [x; μ] = [v; d]."""

    plain: AffineSet

    @property
    def scaling(self) -> Vector:
        return self.plain.nearest.scaling

    def __call__(self, v: Vector, d: Vector) -> tuple[Vector, Vector]:
        C, k = self.plain.rows(), len(v)

        def product(u: Vector) -> Vector:
            return tree.add(u[:k], 1, adjoint(C, v)(u[k:])) + C(u[:k])

        def solve(rhs: Vector) -> tuple[Vector, None]:
            x, mu = self.plain.nearest(rhs[:k], rhs[k:])
            return x + mu, None

        u, _ = as_linear_map(product, v + d, solve, solve)
        return u[:k], u[k:]
