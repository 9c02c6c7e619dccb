"""Chebyshev's iteration on the blocks of the nodes, of a degree that suits the grid."""

import functools

import jax.numpy as jnp
import numpy as np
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


def aspect(faces: dict[int, Array]) -> Array:
    """The degree that damps all that the coarse grid cannot hold.

    A field that alternates along one axis alone has the eigenvalue λ = 2 (before +
    after) + leak. It takes a degree near (mean λ / least λ)^½, which is about the
    aspect ratio of a cell.
    """
    sides = next(iter(faces.values())).shape[2:]
    count = round(_SAMPLE ** (1 / len(sides)))
    cells = [slice(None, None, -(-n // count)) for n in sides]
    samples = (parts[..., *cells] for parts in faces.values())
    eigenvalues = [2 * (before + after) + leak for leak, before, after in samples]
    least = functools.reduce(jnp.minimum, eigenvalues)
    mean = total(eigenvalues) / len(faces)
    ratios = jnp.where(mean > 0, jnp.sqrt(mean / least).clip(max=max(sides)), 1)
    # The mean of the roots lets CG deal with a few cells that are far from the rest.
    return jnp.sqrt(ratios).mean() ** 2


def degrees(aspects: list[Array], coarsest: Array) -> Array:
    """For each level. The deep ones are cheap and the least exact, so they get more.

    If a share β of a row is unsymmetric, the polynomial grows as exp(β·degree) off the
    real line. Convection makes β largest on the coarsest level.
    """
    skew, size = abs(coarsest - coarsest.conj().T).sum(1), abs(coarsest).sum(1)
    allowed = 1 / jnp.where(size > 0, skew / size, 0).max()
    wanted = jnp.stack(aspects) + np.arange(len(aspects), dtype="float32")
    return jnp.round(jnp.fmin(wanted, allowed)).clip(min=1).astype("int32")
