"""Chebyshev's iteration on the blocks of the nodes, of a degree that suits the grid."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.operators.sparse_kernels import total
from jcg.precond._checks import filler
from jcg.precond._stencil.elimination import inverse
from jcg.precond._stencil.fields import add_up, identity, own
from jcg.precond._stencil.reading import Rows
from jcg.precond._stencil.stencil import Product, Stencil

# The degree is chosen from about this many cells.
_SAMPLE = 1000


def weights(A: Product, rows: Rows, eps: float) -> Array:
    """Blocks W, for which no eigenvalue of W A is larger than 1."""
    blocks = rows.diagonal
    if not isinstance(A, Stencil):  # M is definite even on the user's masked cells.
        sizes = abs(own(blocks))
        blocks += identity(blocks) * jnp.where(sizes == 0, filler(sizes), 0)
    W = inverse(blocks, eps)
    if isinstance(A, Stencil) and len(W) > 1:
        # The links of a coarse level can be large where its diagonal is.
        links = abs(_product(W, A.blocks[A.offsets.any(1)])).sum(0)
    else:
        links = _product(abs(W), rows.size)
    # Gershgorin's bound, node by node.
    return W / (1 + functools.reduce(jnp.maximum, add_up(links, 1)))


def _product(W: Array, blocks: Array) -> Array:
    """W times blocks, which may have a first axis of their own."""
    axis = blocks.ndim - W.ndim
    return total(
        W[:, c, None] * lax.index_in_dim(blocks, c, axis) for c in range(len(W))
    )


def degree(faces: dict[int, Array], depth: int) -> Array:
    """That which damps all that the coarse grid cannot hold.

    A field that alternates along one axis alone has the eigenvalue λ = 2 (before +
    after) + leak. It takes a degree near (mean λ / least λ)^½, which is about the
    aspect ratio of a cell. Deep levels are cheap and the least exact, so they get more.
    But if a share β of a link is unsymmetric, the polynomial grows as exp(β·degree) off
    the real line.
    """
    eigenvalues, skews = [], []
    for axis, parts in faces.items():
        leak, before, after = _sample(parts)
        eigenvalues.append(2 * (before + after) + leak)
        skews.append(abs(after - _sample(parts, axis)[1]))
    top, least = total(eigenvalues), functools.reduce(jnp.minimum, eigenvalues)
    aspect = jnp.sqrt(top / len(faces) / least).clip(max=max(parts.shape))
    # The mean of the roots lets CG deal with a few cells that are far from the rest.
    wanted = jnp.sqrt(jnp.where(top > 0, aspect, 1)).mean() ** 2 + depth
    allowed = 1 / jnp.where(top > 0, total(skews) / top, 0).mean()
    return jnp.round(jnp.fmin(wanted, allowed)).clip(min=1).astype("int32")


def _sample(parts: Array, ahead: int | None = None) -> Array:
    """Some cells from all over the grid, or the next ones along the axis `ahead`."""
    sides, cells = parts.shape[2:], []
    for axis, n in enumerate(sides, -len(sides)):
        stride, first = -(-n // round(_SAMPLE ** (1 / len(sides)))), int(axis == ahead)
        cells.append(slice(first, first + max(n - 1, 1), stride))
    return parts[..., *cells]
