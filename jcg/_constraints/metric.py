"""The constraint preconditioner Z (Z'GZ)⁻¹ Z', for each form that G can take."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jcg._constraints.affine import AffineSet
from jcg._constraints.nearest import Nearest
from jcg._core.operators.kinds import is_matrix, square_size
from jcg._core.operators.sparse import has_traced_pattern, is_sparse, sparse_operator
from jcg._core.recurrence import roughly_solve
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Operator, Vector, matmul

# A sparse G up to this order is factorised as a dense one.
_SMALL = 1000


def as_metric(G: Any) -> Any:
    """G as a dense matrix, a sparse one, or a diagonal, whichever is the plainest."""
    if G is None or not (is_matrix(G) and len(G.shape) > 1):
        if callable(G) and not isinstance(G, eqx.Module):
            raise TypeError(
                "G must be a diagonal or a matrix; got a function. To precondition "
                "with a function, pass it to the solver as M."
            )
        return G
    square_size(G, "G")
    if is_sparse(G) and not has_traced_pattern(G):
        G = sparse_operator(G)
        if (G.rows == G.columns).all():
            return G.diagonal()
    if is_sparse(G):
        return G.todense() if G.shape[0] <= _SMALL else G
    return jnp.asarray(G)


def is_diagonal(G: Any) -> bool:
    return G is not None and not (is_matrix(G) and len(G.shape) > 1)


def weights_of(diagonal: Vector) -> Vector:
    """|G|^(-1/2). A zero, which constraints can make harmless, counts as typical."""
    sizes = [jnp.abs(part) for part in jax.lax.stop_gradient(diagonal)]
    count = sum(jnp.sum(part > 0) for part in sizes)
    logs = sum(jnp.sum(jnp.log(jnp.where(part > 0, part, 1))) for part in sizes)
    typical = jnp.exp(logs / jnp.maximum(count, 1).astype(sizes[0].dtype))
    return [jax.lax.rsqrt(jnp.where(part == 0, typical, part)) for part in sizes]


def weighted(affine: AffineSet, nearest: Nearest, weights: Vector) -> Operator:
    """For a diagonal G: the orthogonal projection in rescaled unknowns."""
    project = dataclasses.replace(affine, nearest=nearest).project
    return lambda r: vec.multiply(weights, project(vec.multiply(weights, r)))


def dense_inverse(G: Array, project: Callable[[Array], Array]) -> Array:
    """For a dense G: a matrix that inverts it within the set. Zero if it cannot."""
    G, identity = jax.lax.stop_gradient(G), jnp.eye(len(G), dtype=G.dtype)
    P = jax.vmap(project, 1, 1)(identity)
    within = matmul(P, matmul(G, P))
    filled = within + jnp.abs(within).max() * (identity - P)
    inverse = cho_solve((jnp.linalg.cholesky(filled), True), identity)
    return jnp.where(jnp.isfinite(inverse).all() | ~jnp.isfinite(G).all(), inverse, 0)


def iterative(affine: AffineSet, G: Operator) -> Operator:
    """For a large G: projected CG on G itself."""

    def apply(r: Vector) -> Vector:
        return roughly_solve(G, r, affine.eps**0.5 * vec.norm(r), affine.project)

    return apply
