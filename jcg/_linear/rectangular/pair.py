"""The matrix of a least-squares problem with its adjoint, and a test that they fit."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.tracing.staging import Staged
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Vector

# A singular value below this many eps of the largest is rounding.
NULL = 8


class Scaling(NamedTuple):
    """A diagonal M that has no bearing on which solution is the nearest.

    Attributes:
        dependent: The entries at which a null vector of A may be other than zero. All
            their `weights` are equal.
    """

    weights: Vector
    dependent: Vector


class Pair(eqx.Module):
    """A matrix F and its adjoint. F is A, with √damping·I below it if there is any.

    Attributes:
        columns: The length of each column of F, if a solve is to heed them.
        scaling: What M is, if the solver made it.
        is_flipped: Whether the two have changed places.
    """

    A: Staged
    adjoint: Staged
    damping: Array | None
    columns: Vector | None = None
    scaling: Scaling | None = None
    is_flipped: bool = eqx.field(static=True, default=False)

    @property
    def rows(self) -> int:
        """How many of the arrays of F x belong to A x."""
        return len(self.A.out_types)

    @property
    def has_full_rank(self) -> Any:
        """Whether the columns are known to be independent."""
        if self.scaling is None:
            return np.False_
        return ~vec.total(self.scaling.dependent)

    def forward(self, v: Vector) -> Vector:
        return self._gather(v) if self.is_flipped else self._spread(v)

    def backward(self, v: Vector) -> Vector:
        return self._spread(v) if self.is_flipped else self._gather(v)

    def flipped(self) -> "Pair":
        return dataclasses.replace(self, is_flipped=not self.is_flipped)

    def with_columns(self, lengths: Vector) -> "Pair":
        """The same, given the lengths of the columns of A."""
        longest = vec.max_abs(lengths)
        longest = jnp.where(longest > 0, longest, 1)
        # An empty column has nothing to fit, and so is not one of the short ones.
        pairs = zip(are_filled(lengths), lengths, strict=True)
        columns = [jnp.where(is_filled, c, longest) for is_filled, c in pairs]
        if self.damping is not None:
            columns = [jnp.hypot(column, self.root()) for column in columns]
        return dataclasses.replace(self, columns=lax.stop_gradient(columns))

    def scaled_slope(self, s: Vector, r: Vector) -> Array:
        """‖s‖² / ‖F‖²‖r‖² for s = F'r, were the columns of A all of one length."""
        assert self.columns is not None
        s, r = lax.stop_gradient((s, r))
        if self.is_flipped:
            r = vec.multiply(self.columns, r)
            return vec.dot(s, s) / vec.dot(r, r)
        s = list(map(jnp.divide, s, self.columns))
        return vec.dot(s, s) / vec.dot(r, r) / sum(part.size for part in s)

    def undamped_part(self, x: Vector) -> Vector:
        """x, less the entries whose short columns let the damping hold them."""
        if self.damping is None or self.columns is None:
            return x
        least = jnp.finfo(vec.real_dtype(x)).eps ** 0.25
        pairs = zip(x, self.columns, strict=True)
        return [jnp.where(self.root() < least * c, part, 0) for part, c in pairs]

    def data(self, b: Vector, like: Vector) -> Vector:
        """b, with a zero for each row of the damping."""
        return b if self.damping is None else [*b, *vec.zeros_like(like)]

    def _spread(self, x: Vector) -> Vector:
        Ax = self.A(x)
        return Ax if self.damping is None else [*Ax, *vec.scale(self.root(), x)]

    def _gather(self, r: Vector) -> Vector:
        s = self.adjoint(r[: self.rows])
        return s if self.damping is None else vec.add(s, self.root(), r[self.rows :])

    def excess(self) -> Any:
        """Zero, but with the derivative of a damping that is zero."""
        return (
            0 if self.damping is None else jnp.where(self.damping == 0, self.damping, 0)
        )

    def root(self) -> Array:
        """√damping, with no derivative at zero."""
        assert self.damping is not None
        is_zero = self.damping == 0
        return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, self.damping)))


def are_filled(lengths: Vector) -> Vector:
    """Which of the columns with these lengths are not empty."""
    least = jnp.finfo(vec.real_dtype(lengths)).eps ** 2 * vec.max_abs(lengths)
    return [length > least for length in lengths]


def probe_like(v: Vector, seed: Any = 0) -> Vector:
    """With an imaginary part where v has one, or a missing conjugate would not show."""
    real = vec.irregular(v, seed)
    pairs = zip(real, vec.scrambled(real, seed + 1), strict=True)
    return [p + 1j * q if jnp.iscomplexobj(p) else p for p, q in pairs]


def is_adjoint(
    u: Vector, Fu: Vector, v: Vector, Ftv: Vector, eps: float, axis: Axis
) -> Array:
    """Whether ⟨F u, v⟩ = ⟨u, F'v⟩. A NaN passes, and is left to the solve."""
    left, right = vec.multiply(vec.conj(Fu), v), vec.multiply(vec.conj(u), Ftv)
    gap = (vec.total(left, axis) - vec.total(right, axis)).real
    return ~(abs(gap) > eps**0.5 * vec.norm([*left, *right], axis))
