"""Making directions conjugate, and projecting onto them."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.operators.lifted import Lifted
from jcg._core.operators.problem import stage_problem
from jcg._core.tracing.staging import Staged
from jcg._core.vectors import blocks, vec
from jcg._core.vectors.blocks import Block, Conjugate, as_columns
from jcg._core.vectors.space import Space, from_row
from jcg._core.vectors.vec import Axis, Vector


def gram_schmidt(A: Any, directions: Any) -> tuple[Any, Any]:
    """Make directions conjugate, by Gram-Schmidt in the inner product u'Av.

    It takes one product with A for each direction, and is differentiable.

    Args:
        A: A positive definite operator, in any form.
        directions: The columns of an (n, k) matrix, or a pytree of vectors stacked
            along a last axis of length k.

    Returns:
        D and A D in the same form. D'AD = I, and the first j columns of D span the
        first j directions. A direction that depends on earlier ones gives a column of
        zeros, and one with u'Au ≤ 0 gives NaN.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> D, AD = jcg.gram_schmidt(jnp.array([[4.0, 2], [2, 2]]), jnp.eye(2))
        >>> print(D)
        [[ 0.5 -0.5]
         [ 0.   1. ]]
    """
    space, basis = _basis(A, directions)
    unpack = jax.vmap(space.without_passengers().unpack, out_axes=-1)
    return unpack(basis.W), unpack(basis.AW)


def oblique_projection(A: Any, directions: Any) -> Callable[[Any], Any]:
    """The operator Π = D (D'AD)⁻¹ D', as a callable pytree.

    Π A projects onto the span of the directions D, orthogonally in the inner product of
    A. So x + Π(b - Ax) is the best that can be done from x along them. The arguments
    are those of `gram_schmidt`, and a vector of shape (n,) is one direction.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> project = jcg.oblique_projection(4 * jnp.eye(2), jnp.array([1.0, 0]))
        >>> print(project(jnp.ones(2)))
        [0.25 0.  ]
    """
    space, (W, _) = _basis(A, directions)

    def project(v: Any) -> Any:
        return space.unpack(blocks.project(W, space.pack(v, "v")))

    return Lifted.of(project, space.unpack([part[0] for part in W]))


def conjugated(basis: Conjugate, u: Vector, axis: Axis) -> tuple[Vector, Array]:
    """What is left of u when made conjugate to a basis, and whether anything is."""
    d = u
    for _ in range(2):  # The second pass removes what the first rounded off.
        d = vec.subtract(d, blocks.combine(blocks.inner(basis.AW, d, axis), basis.W))
    left, whole = (vec.norm(lax.stop_gradient(v), axis) for v in (d, u))
    return d, ~(left <= jnp.finfo(left.dtype).eps ** 0.5 * whole)


def extended(
    basis: Conjugate, index: Array, d: Vector, Ad: Vector, curvature: Array, keep: Array
) -> Conjugate:
    """The basis with d at `index`, scaled to unit A-norm, or with zeros there."""
    factor = jnp.where(keep, lax.rsqrt(jnp.where(keep, curvature, 1)), 0)
    return Conjugate(
        blocks.with_row(basis.W, index, vec.scale(factor, d)),
        blocks.with_row(basis.AW, index, vec.scale(factor, Ad)),
    )


def pack_columns(space: Space, columns: Any, like: Vector) -> Block:
    """Each column as a packed vector. The columns of a matrix suit any pytree."""

    def pack(column: Any) -> Vector:
        fits = eqx.is_array(column) and column.shape == (space.size,)
        if fits and (not jnp.iscomplexobj(column) or all(map(jnp.iscomplexobj, like))):
            return from_row(space.groups, column.astype(jnp.result_type(*like)), like)
        return space.pack(column, "Each direction")

    return jax.vmap(pack, -1)(columns)


def _basis(A: Any, directions: Any) -> tuple[Space, Conjugate]:
    columns = as_columns(directions)
    first = jax.tree.map(lambda leaf: leaf[..., 0], columns)
    space, like, _, staged, _ = stage_problem(A, first, None, None)
    return space, orthonormalise(staged, pack_columns(space, columns, like), None)


def orthonormalise(A: Staged | None, U: Block, axis: Axis) -> Conjugate:
    """Gram-Schmidt on the rows of U, in the inner product of A if there is one."""
    return _sweep(A, U, axis, False)[0]


def without_null(A: Staged, U: Block, axis: Axis) -> tuple[Conjugate, Array]:
    """The same, with zeros for null directions, where d'Ad ≈ 0, and their mask."""
    return _sweep(A, U, axis, True)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _sweep(
    A: Staged | None, U: Block, axis: Axis, drops_null: bool
) -> tuple[Conjugate, Array]:
    def add(basis: Conjugate, row: tuple[Array, Vector]) -> tuple[Conjugate, Array]:
        d, independent = conjugated(basis, vec.normalise(row[1], axis)[0], axis)
        Ad = d if A is None else A(d)
        curvature, null = vec.dot(d, Ad, axis), jnp.bool_(False)
        if A is not None and drops_null:
            # One probe can all but miss an A of low rank.
            probes = blocks.join(
                *(blocks.single(vec.scrambled(d, k)) for k in range(3))
            )
            terms = vec.norm(vec.multiply(d, blocks.each(A, probes)), axis)
            rounding = 16 * jnp.finfo(terms.dtype).eps * terms
            null = independent & (jnp.abs(curvature) <= rounding)
        return extended(basis, row[0], d, Ad, curvature, independent & ~null), null

    blank = Conjugate(vec.zeros_like(U), vec.zeros_like(U))
    return lax.scan(add, blank, (jnp.arange(len(U[0])), U))
