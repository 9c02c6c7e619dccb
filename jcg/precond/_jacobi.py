"""The inverse of the diagonal."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.operators.kinds import (
    AsDefiniteAsA,
    has_entries,
    is_lineax,
    on_entries,
    unboxed,
)
from jcg._core.optional import require
from jcg._core.tracing.placement import is_traced
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.vectors import blocks, vec
from jcg._core.vectors.space import Space
from jcg._core.vectors.vec import Vector
from jcg.precond._base import Draws, Precision
from jcg.precond._checks import (
    NOT_DEFINITE,
    checked,
    diagonal_of,
    filler,
    require_semidefinite,
)


class Jacobi(Precision, AsDefiniteAsA):
    """Multiplication by the inverse of a diagonal, which is a vector or a pytree."""

    inverse: Any

    def __call__(self, r: Any) -> Any:
        if eqx.is_array(self.inverse) and self.inverse.ndim == 1:
            scale = jax.tree_util.Partial(vec.scale_rows, self.inverse)
            return on_entries(scale, self.inverse.size, "M")(r)
        arrays, rest = eqx.partition(r, eqx.is_inexact_array)
        shapes = [jax.tree.map(jnp.shape, x) for x in (self.inverse, arrays)]
        if not eqx.tree_equal(*shapes):
            raise ValueError(
                f"The diagonal given to jacobi has shapes {shapes[0]}, but the vector "
                f"it must act on has {shapes[1]}. Give it the structure of b."
            )
        return eqx.combine(jax.tree.map(jnp.multiply, self.inverse, arrays), rest)

    def _definite(self) -> "Jacobi":
        valid = require_semidefinite(self.inverse, what="M")
        inverse = jax.tree.map(jnp.real, self.inverse)
        return Jacobi(checked(valid, inverse, NOT_DEFINITE))

    def _draw(self, key: Array, count: int, space: Space, like: Vector) -> Draws:
        ones = space.unpack([jnp.ones_like(part) for part in like])
        inverse = [part.real for part in space.pack(self(ones), "The result of M")]
        deviations = [lax.rsqrt(part)[None] for part in inverse]
        samples = vec.multiply(deviations, blocks.random_like(key, count, like))
        logdet = -jnp.stack([jnp.log(part).sum() for part in inverse]).sum()
        return Draws(samples, logdet, jnp.zeros_like(logdet))


def jacobi(A: Any = None, *, diagonal: Any = None) -> Jacobi:
    """Divide by the diagonal of A. It costs next to nothing and undoes bad scaling.

    A zero, as of a masked unknown or a multiplier, is replaced by the largest entry.
    `gmres` and `bicgstab` take any diagonal. A solver that needs a positive definite M
    raises an error for a negative entry. Under jit, where it cannot, the solve ends
    with `INDEFINITE_PRECONDITIONER`.

    Args:
        A: A dense or sparse matrix or a `kernel_operator`, or its diagonal as a vector
            or a pytree like b.
        diagonal: The diagonal, in place of A. Use this for a b with two dimensions,
            or a callable model, whose diagonal would be taken for an operator.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> A = jnp.diag(jnp.array([1.0, 1e2, 1e4]))
        >>> print(jcg.cg(A, jnp.ones(3), M=jcg.precond.jacobi(A)).steps)
        1
    """
    if (A is None) == (diagonal is None):
        raise TypeError("jacobi takes either A or diagonal, and exactly one of them.")
    if callable(A := unboxed(A)) and not has_entries(A):
        raise TypeError(
            f"jacobi needs the entries of A, but got a function, {type(A).__name__}. "
            "Pass a matrix, or the diagonal as diagonal=."
        )
    if is_lineax(A):
        diagonal = require("lineax", "lineax").diagonal(A)
    elif diagonal is None:
        diagonal = diagonal_of(A) if has_entries(A) and len(A.shape) > 1 else A
    entries = eqx.filter(diagonal, eqx.is_array)
    if not jax.tree.leaves(entries):
        raise TypeError(
            f"The diagonal must be an array or a pytree of arrays; got {diagonal!r}."
        )
    with usual_promotion():
        entries = jax.tree.map(_narrowed, entries)
        fill = filler(entries)
        inverse = jax.tree.map(
            lambda d: 1 / jnp.where(d == 0, fill.astype(d.dtype), d), entries
        )
    return Jacobi(inverse)


def _narrowed(diagonal: Any) -> Array:
    """A diagonal that is known to be real but for rounding, as a real array."""
    if jnp.iscomplexobj(diagonal) and not is_traced(diagonal):
        d = np.asarray(diagonal)
        if np.all(abs(d.imag) <= np.finfo(d.dtype).eps ** 0.5 * abs(d.real)):
            diagonal = d.real
    return jnp.asarray(diagonal)
