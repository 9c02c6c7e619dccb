"""What the preconditioners require of a matrix, and what happens if it is missing."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.operators.kinds import is_lineax, is_matrix, square_size
from jcg._core.operators.lifted import Lifted
from jcg._core.operators.sparse import coordinates, is_jax_sparse, sparse_operator
from jcg._core.tracing.placement import is_traced

T = TypeVar("T")


NOT_DEFINITE = "A is not positive definite, or rounding has made it seem so."


def diagonal_of(A: Any) -> Any:
    """The diagonal of a square matrix of any kind."""
    n = square_size(A, "A")
    if not is_jax_sparse(A):
        return np.asarray(A).diagonal() if isinstance(A, np.ndarray) else A.diagonal()
    rows, columns, values = coordinates(A)
    on_diagonal = jnp.where(rows == columns, values, 0)
    return jnp.zeros(n, values.dtype).at[rows].add(on_diagonal, mode="drop")


def require_semidefinite(diagonal: Any, A: Any = None, what: str = "A") -> Array:
    """Whether no entry of a diagonal is negative. Raises if that is known.

    A zero stands for a masked unknown. If A is known, its row must then be empty.
    """
    leaves = jax.tree.leaves(diagonal)
    for leaf in (np.asarray(leaf) for leaf in leaves if not is_traced(leaf)):
        is_bad = leaf.real < 0
        if is_matrix(A) and len(A.shape) > 1 and not is_traced(A) and not leaf.all():
            is_bad |= (leaf == 0) & _is_occupied(A)
        if len(bad := np.flatnonzero(is_bad)):
            raise ValueError(
                f"The diagonal of {what} must be positive, except in an empty row, but "
                f"entry {bad[0]} is {leaf.flat[bad[0]]}. A is not positive definite. "
                "jcg.gmres with jacobi or block_jacobi takes any A."
            )
    return ~jnp.any(jnp.stack([jnp.any(leaf.real < 0) for leaf in leaves]))


def _is_occupied(A: Any) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        A = sparse_operator(A)
        return np.bincount(A.rows, np.asarray(A.values) != 0, A.shape[0]) > 0


def filler(diagonal: Any) -> Array:
    """What to put on the diagonal for a masked unknown: its largest entry.

    M is then definite, and does not magnify what a vector has there.
    """
    leaves = jax.tree.leaves(diagonal)
    largest = jnp.stack([jnp.max(abs(leaf), initial=0) for leaf in leaves]).max()
    return jnp.where(largest > 0, largest, 1)


def checked(valid: Array, factors: T, message: str) -> T:
    """The factors of a preconditioner, if they are `valid`.

    If not, raise. Under jit, make them zero instead, so that solves end with
    `INDEFINITE_PRECONDITIONER`.
    """
    if not is_traced(valid) and not valid:
        raise ValueError(message)
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, 0), factors)


def require_entries(A: Any, who: str) -> int:
    """The order of A, which must be a square matrix."""
    if not is_matrix(A):
        raise TypeError(
            f"{who} needs the entries of A, but got {type(A).__name__}. Pass a dense "
            "or sparse matrix. For a function, use nystrom or chebyshev, or "
            "stencil_multigrid if it is on a grid."
        )
    return square_size(A, "A")


def example_vector(A: Any, like: Any, who: str) -> Any:
    """A vector that A acts on."""
    if like is not None:
        return like
    if isinstance(A, Lifted) or is_lineax(A):
        types = A.function.out_types if isinstance(A, Lifted) else A.in_structure()
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), types)
    if not hasattr(A, "shape"):
        raise TypeError(
            f"{who} cannot tell what vectors the function A takes. Pass an example, "
            "such as like=b."
        )
    dtype = jnp.result_type(np.zeros((), getattr(A, "dtype", float)), float)
    return jnp.zeros(square_size(A, "A"), dtype)


def wide(array: Any) -> Array:
    """An array in a dtype that can be factorised: inexact, and of 32 bits or more."""
    inexact = jnp.result_type(array, float)
    return jnp.asarray(array, jnp.promote_types(inexact, "float32"))
