"""What the preconditioners share."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax import Array

from jcg._core.operators.kinds import SelfAdjoint, as_function, has_entries, on_entries
from jcg._core.operators.lifted import Lifted
from jcg._core.operators.sparse import has_traced_pattern, is_sparse, sparse_operator
from jcg._core.vectors.blocks import Block
from jcg._core.vectors.space import Space
from jcg._core.vectors.vec import Vector


class Draws(NamedTuple):
    """Samples with covariance M⁻¹, with log det M⁻¹ and the rounding error in that."""

    samples: Block
    logdet: Array
    rounding: Array


class Precision(SelfAdjoint):
    """A preconditioner that can serve as the inverse covariance of a normal law."""

    @abc.abstractmethod
    def _draw(self, key: Array, count: int, space: Space, like: Vector) -> Draws:
        """`count` samples, each packed as `like` is in its `space`."""


class OnEntries(SelfAdjoint):
    """A preconditioner that is an n×n matrix, and acts on pytrees as matrices do."""

    n: int = eqx.field(static=True)

    @abc.abstractmethod
    def _multiply(self, v: Array) -> Array:
        """The product with one vector."""

    def __call__(self, r: Any) -> Any:
        return on_entries(self._multiply_columns, self.n, "M")(r)

    def _multiply_columns(self, v: Array) -> Array:
        if v.ndim == 1:
            return self._multiply(v)
        return jax.vmap(lambda column: self._multiply(column), 1, 1)(v)


def as_pytree(A: Any, name: str, like: Any) -> Any:
    """An operator in a form whose leaves are all arrays, so that it can be kept."""
    if is_sparse(A) and not has_traced_pattern(A):
        return sparse_operator(A)
    if has_entries(A):
        return A
    return Lifted.of(as_function(A, name), like)
