"""What the preconditioners require of a matrix, and what happens if it is missing."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO, BCSR

from jcg._core.operators import square_size
from jcg._core.placement import is_traced
from jcg._core.sparse import coordinates

T = TypeVar("T")


def diagonal_of(A: Any) -> Any:
    """The diagonal of a square matrix of any kind."""
    n = square_size(A, "A")
    if not isinstance(A, BCOO | BCSR):
        return np.asarray(A).diagonal() if isinstance(A, np.ndarray) else A.diagonal()
    rows, columns, values = coordinates(A)
    on_diagonal = jnp.where(rows == columns, values, 0)
    return jnp.zeros(n, values.dtype).at[rows].add(on_diagonal, mode="drop")


def require_positive(diagonal: Any) -> Array:
    """Whether no entry of a diagonal is zero or negative. Raises if that is known."""
    leaves = jax.tree.leaves(diagonal)
    for leaf in leaves:
        if not is_traced(leaf) and len(
            bad := np.flatnonzero(np.asarray(leaf).real <= 0)
        ):
            raise ValueError(
                f"The diagonal of A must be positive, but entry {bad[0]} is "
                f"{np.asarray(leaf).flat[bad[0]]}. A is not positive definite."
            )
    return ~jnp.any(jnp.stack([jnp.any(leaf.real <= 0) for leaf in leaves]))


def zero_unless(valid: Array, factors: T) -> T:
    """Spoil a preconditioner, so that solves end with `INDEFINITE_PRECONDITIONER`."""
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, 0), factors)
