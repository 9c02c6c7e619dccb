"""The levels of the hierarchy, each read from products with the one above."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jcg._core.batching.loops import when
from jcg.precond._stencil import row_scales, smoother
from jcg.precond._stencil.constants import Constants
from jcg.precond._stencil.cycle import Hierarchy, Level
from jcg.precond._stencil.elimination import inverse
from jcg.precond._stencil.fields import apart
from jcg.precond._stencil.reading import Reader, Rows, wrapping
from jcg.precond._stencil.stencil import Product
from jcg.precond._stencil.transfer import Transfer

# The coarsest level is inverted in n³ operations. With this many for each entry of the
# finest diagonal, that is a small part of a solve.
_OPERATIONS = 512


def build(
    A: Product, like: Array, reach: int, spacing: Sequence[float]
) -> tuple[Hierarchy, Array]:
    """The hierarchy for A, and whether A is other than the stencil that was read."""
    product, eps = functools.partial(apart, A), float(jnp.finfo(like.dtype).eps)
    wraps = wrapping(product, like, reach)
    rows, is_misread, is_skew = Reader(product, like, reach, wraps).rows(eps)
    signs = row_scales.signs(rows)
    constants = Constants.of(product, rows, signs, eps)
    scales = when(is_skew, functools.partial(row_scales.equilibrated, rows), signs)
    levels, aspects = [], []
    for axes in _coarsened_axes(like.shape, spacing):
        faces = {axis: row_scales.faces(rows, scales, axis) for axis in axes}
        transfer = Transfer.of(scales, faces, wraps)
        levels.append(Level(A, smoother.weights(A, rows, eps), transfer))
        aspects.append(smoother.aspect(faces))

        like = jnp.zeros_like(like, shape=jax.eval_shape(transfer.restrict, like).shape)
        reader = Reader(functools.partial(_galerkin, A, transfer), like, reach, wraps)
        A = coarse = constants.kept_by(reader.stencil())
        scales = row_scales.signs(rows := Rows.of(coarse))
    matrix = coarse.dense()
    degrees = smoother.degrees(aspects, matrix)
    return Hierarchy(levels, degrees, inverse(matrix, eps), constants), is_misread


def _coarsened_axes(shape: tuple[int, ...], spacing: Sequence[float]) -> Iterator[Any]:
    """For each level, the axes along which its cells are narrowest."""
    k, *sides = shape
    most = max((_OPERATIONS * k * math.prod(shape)) ** (1 / 3), k)
    widths, axes = list(spacing), range(-len(sides), 0)
    while True:
        long = [axis for axis in axes if sides[axis] > 1] or axes
        least = min(widths[axis] for axis in long)
        yield (narrow := [axis for axis in long if widths[axis] < 2 * least])
        for axis in narrow:
            sides[axis], widths[axis] = (sides[axis] + 1) // 2, 2 * widths[axis]
        if k * math.prod(sides) <= most:
            return


def _galerkin(A: Product, transfer: Transfer, u: Array) -> Array:
    return transfer.restrict(apart(A, apart(Transfer.prolong, transfer, u)))
