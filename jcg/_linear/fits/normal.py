"""H = A'A + λI, kept as its factors."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.tracing.staging import Staged
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Vector

# A singular value below this many eps of the largest is rounding.
NULL = 8


class Norms(NamedTuple):
    """The norms of the `columns` of [A; √λ I], and of the `rows` of A / `columns`.

    They give a backward error that is the same in any units of rows and columns.
    """

    columns: Vector
    rows: Vector


class Normal(eqx.Module):
    """The normal equations H x = A'b + c have the residual s = A'r + h.

    There r = b - A x and h = c - λ x. A *split* residual is r followed by h, which is
    left out if there is neither a damping λ nor a c.

    Attributes:
        norms: None unless a solve may be judged by its error.
        dependent: If it is known, where a null vector of A may be other than zero.
    """

    A: Staged
    adjoint: Staged
    damping: Array | None
    norms: Norms | None = None
    dependent: Vector | None = None

    @property
    def is_damped(self) -> Any:
        return np.False_ if self.damping is None else self.damping > 0

    @property
    def has_full_rank(self) -> Any:
        """Whether the columns of A are known to be independent."""
        return np.False_ if self.dependent is None else ~vec.total(self.dependent)

    @property
    def is_wide(self) -> bool:
        """Whether A is known to be, which it is not if a size is symbolic."""
        excess = _reals(self.adjoint.out_types) - _reals(self.A.out_types)
        return isinstance(excess, int) and excess > 0

    @property
    def is_square(self) -> bool:
        return _reals(self.adjoint.out_types) == _reals(self.A.out_types)

    def parts(self, split: Vector) -> tuple[Vector, Vector]:
        count = len(self.A.out_types)
        return split[:count], split[count:]

    def completed(self, rhs: Vector) -> Vector:
        """The split residual at x = 0, of b and any c."""
        if self.damping is None or self.parts(rhs)[1]:
            return rhs
        return [*rhs, *vec.zeros_like(self.adjoint(rhs))]

    def gather(self, split: Vector) -> Vector:
        """A'r + h."""
        r, h = self.parts(split)
        return vec.add(self.adjoint(r), 1, h) if h else self.adjoint(r)

    def residual(self, r: Vector, x: Vector) -> Vector:
        """A'r - λ x."""
        s = self.adjoint(r)
        return s if self.damping is None else vec.add(s, -self.damping, x)

    def moved(self, split: Vector, alpha: Any, d: Vector, Ad: Vector) -> Vector:
        """The split residual after x has moved by α d."""
        r, h = self.parts(split)
        if self.damping is not None:
            h = vec.add(h, -alpha * self.damping, d)
        return [*vec.add(r, -alpha, Ad), *h]

    def penalty(self, split: Vector, axis: Axis) -> Any:
        """λ ‖x‖², if c is zero."""
        if self.damping is None:
            return 0
        h = self.parts(split)[1]
        return jnp.where(self.is_damped, vec.dot(h, h, axis) / self.damping, 0)

    def where_dependent(self, v: Vector) -> Vector:
        return v if self.dependent is None else vec.multiply(self.dependent, v)


def _reals(v: Vector) -> int:
    return sum(part.size * (1 + (part.dtype.kind == "c")) for part in v)
