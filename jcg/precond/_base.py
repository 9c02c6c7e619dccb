"""What the preconditioners share."""

import abc
from typing import Any

import equinox as eqx
import jax
from jax import Array

from jcg._core.operators.kinds import as_function, is_matrix, on_entries
from jcg._core.operators.lifted import Lifted
from jcg._core.operators.sparse import has_traced_pattern, is_sparse, sparse_operator


class OnEntries(eqx.Module):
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
    if is_matrix(A):
        return A
    return Lifted.of(as_function(A, name), like)
