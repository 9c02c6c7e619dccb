"""New values for a sparse matrix, computed where the old ones lie."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jcg._core.operators.sparse import SparseOperator


def entrywise(
    function: Callable[[Array, Array, Array], Array], A: SparseOperator
) -> SparseOperator:
    """A with each value replaced by `function(rows, columns, values)`."""
    parts = [
        jnp.where(columns < A.shape[1], function(rows, columns, values), 0)
        for (rows, columns), values in zip(A._places(), A._parts, strict=True)
    ]
    return A._with_parts(*parts)


def magnitudes(A: Any, power: int) -> Any:
    """The size of each entry to a power, for a matrix of ours or of SciPy's."""
    if isinstance(A, SparseOperator):
        return A._with_parts(*(abs(part) ** power for part in A._parts))
    return abs(A).power(power)
