"""The Jacobian of a small system, in units that give its rows and columns like sizes.

In SI units a few equations can differ by 1e20, and a residual then shows only the
largest. Each row is divided by the size of its terms, |J||x| + |F|, which is the best
scaling for a componentwise error (Skeel, J. ACM 26, 1979). Then each column is divided
by its norm. That changes the eigenvalues, so it is only for GMRES with no restart.
"""

import contextlib
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.operators.kinds import CANNOT_TRANSPOSE, adjoint
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Vector
from jcg._linear.checking.goal import Rows

# A row or column within this factor of the largest is left alone, since chance in the
# probes could explain that.
_SPREAD = 32


class Scaling(NamedTuple):
    """The diagonals of R and C, in (R J C) y = R b with x = C y."""

    rows: Vector
    columns: Vector

    @classmethod
    def of(cls, J: Staged, terms: Vector, like: Vector, axis: Axis) -> "Scaling":
        (J, terms), rows = lax.stop_gradient((J, terms)), _lifting(terms, axis)
        with contextlib.suppress(*CANNOT_TRANSPOSE):
            transpose = stage(adjoint(lambda v: vec.multiply(rows, J(v)), like), like)
            return cls(rows, _lifting(Rows.of(transpose, like, axis).sizes, axis))
        return cls(rows, [jnp.ones_like(part) for part in rows])

    def applied(self, J: Staged, like: Vector) -> Staged:
        rows, columns = self
        return stage(lambda y: vec.multiply(rows, J(vec.multiply(columns, y))), like)


def row_terms(J: Staged, x: Vector, axis: Axis) -> Vector:
    """About |J||x|, from two products."""
    J, x = lax.stop_gradient((J, x))
    return Rows.of(lambda v: J(vec.multiply(x, v)), x, axis).sizes


def least_size(largest: Array) -> Array:
    """Below this a row is taken for zero, and is no longer made to count."""
    return jnp.finfo(largest.dtype).eps ** 2 * largest


def _lifting(sizes: Vector, axis: Axis) -> Vector:
    """The powers of two that bring the small sizes up to the largest."""
    largest = vec.max_abs(sizes, axis)
    is_small = [(size > 0) & (_SPREAD * size < largest) for size in sizes]
    return [
        jnp.where(
            small, vec.power_of_two(largest / size.clip(min=least_size(largest))), 1
        )
        for size, small in zip(sizes, is_small, strict=True)
    ]
