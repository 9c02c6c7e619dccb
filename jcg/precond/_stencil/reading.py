"""The stencil of a function, from its products with a few fields of zeros and ones.

Cells of one colour are so far apart that no stencil holds two. So the product with the
indicator of a colour shows each cell its link to one neighbour.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.batching.loops import settler
from jcg._core.operators.sparse_kernels import total
from jcg._core.vectors import vec
from jcg._core.vectors.vec import matmul
from jcg.precond._stencil.fields import add_up, along
from jcg.precond._stencil.stencil import Product, Stencil

_UNSEEN = -128


class Rows(NamedTuple):
    """What a level needs to know of A, as blocks of shape (k, k, *sides).

    Attributes:
        size: The sum of the magnitudes of the other blocks in a row.
        faces: For each axis, the blocks `leak`, `before` and `after`. A linear field
            along it meets leak·u[i] + before·(u[i] - u[i-1]) + after·(u[i] - u[i+1]).
    """

    diagonal: Array
    size: Array
    faces: list[Array]

    @classmethod
    def of(cls, stencil: Stencil) -> "Rows":
        blocks, is_own = stencil.blocks, ~stencil.offsets.any(1)
        # Each row of the table weighs the blocks: for the diagonal, then for the faces.
        table: list[Any] = [2.0 * is_own - 1]
        for offsets in stencil.offsets.T:
            table += [is_own, *(-(side * offsets).clip(min=0) for side in (-1, 1))]
        moments = matmul(
            jnp.asarray(np.array(table, blocks.dtype)), lax.collapse(blocks, 1)
        )
        moments = moments.reshape(-1, *blocks.shape[1:])
        size = total(abs(blocks[j]) for j in np.flatnonzero(~is_own))
        return cls(moments[0], size, jnp.split(moments[1:], len(stencil.reach)))


@dataclasses.dataclass(frozen=True)
class Reader:
    """For a function of fields `like` this, which `wraps` round each axis or not."""

    A: Product
    like: Array
    most: int
    wraps: Array

    @property
    def reach(self) -> tuple[int, ...]:
        return tuple(min(self.most, n - 1) for n in self.like.shape[1:])

    def stencil(self) -> Stencil:
        count = math.prod(2 * r + 1 for r in self.reach)
        slots = along(np.arange(count, dtype="int32"), -1 - self.like.ndim)

        def blocks(offsets: list[Array], image: Array, is_sum: Array) -> Array:
            slot = jnp.int32(0)
            for offset, r in zip(offsets, self.reach, strict=True):
                slot = slot * (2 * r + 1) + offset + r
            is_here = jnp.where(slots == count // 2, is_sum, slots == slot)
            return jnp.where(is_here, image, 0)

        return Stencil(self._sum(blocks), self.reach)

    def rows(self, eps: float) -> tuple[Rows, Array, Array]:
        """The rows, with no stencil kept, and what one more product A u shows.

        That is whether they are misread, and whether 1'A u is other than (A 1)'u, as
        it cannot be for a symmetric A.
        """
        real, axes = self.like.real.dtype, range(1 - self.like.ndim, 0)
        of_unknown, *factors = vec.irregular(
            [jnp.zeros(n, real) for n in self.like.shape]
        )
        parts = along(np.array([0, -1, 1], "int32"), -1 - self.like.ndim)

        def irregular(offsets: list[Any]) -> Array:
            """A field with no pattern. As a product, it is cheap to read at offsets."""
            shifted = (
                factor[
                    (along(np.arange(len(factor), dtype="int32"), axis) + offset)
                    % len(factor)
                ]
                for axis, factor, offset in zip(axes, factors, offsets, strict=True)
            )
            return functools.reduce(operator.mul, shifted)

        def terms(offsets: list[Array], image: Array, is_sum: Array) -> Any:
            is_own = functools.reduce(operator.and_, (o == 0 for o in offsets))
            entry = jnp.where(is_sum, 0, image)
            faces = [
                jnp.where(parts == 0, is_sum, -(parts * o).clip(min=0)).astype(real)
                * image
                for o in offsets
            ]
            rows = Rows(
                jnp.where(is_own, entry, 0), jnp.where(is_own, 0, abs(entry)), faces
            )
            return rows, irregular(offsets) * entry

        rows, predicted = self._sum(terms)
        of_unknown = along(of_unknown, -self.like.ndim)
        u = of_unknown * irregular([0] * len(axes))
        image = self.A(u.astype(self.like.dtype))
        gap = image - add_up(predicted * of_unknown, 1)
        scale = add_up(rows.size + abs(rows.diagonal), 1)
        is_misread = jnp.any(abs(gap) > eps**0.5 * scale + eps * scale.max())
        skew = jnp.sum(image - add_up(rows.faces[0][0], 1).conj() * u)
        return rows, is_misread, abs(skew) > (eps * u.size) ** 0.5 * scale.max()

    def _sum(self, term: Callable[[list[Array], Array, Array], Any]) -> Any:
        """The sum of term(offsets, image, is_sum) over the products with the colours.

        A cell's image is its link at those offsets, or zero if it sees no such colour.
        The last product `is_sum`: it is with ones, and its offsets are zero.
        """
        k, *sides = self.like.shape
        tables = list(map(_offsets, sides, self.reach))
        on_rings = np.array([table.shape[1] for table in tables], "int32")
        counts = jnp.where(self.wraps, on_rings, 2 * np.array(self.reach, "int32") + 1)
        colours, settle = counts.prod(dtype="int32"), settler(self.like)
        unknowns = along(np.arange(k, dtype="int32"), -self.like.ndim)

        def probe(unknown: Array, index: Array) -> Any:
            is_sum, is_on, is_seen, offsets = (
                index == colours,
                unknowns == unknown,
                True,
                [],
            )
            for axis, table in enumerate(tables):
                index, colour = (
                    lax.div(index, counts[axis]),
                    lax.rem(index, counts[axis]),
                )
                row = jnp.asarray(table)[self.wraps[axis].astype("int32"), colour]
                offset = along(
                    jnp.where(is_sum, 0, row).astype("int32"), axis - len(sides)
                )
                is_on, is_seen = is_on & (offset == 0), is_seen & (offset != _UNSEEN)
                offsets.append(offset)
            image = self.A(is_on.astype(self.like.dtype))
            return term(offsets, jnp.where(is_seen, image, 0), is_sum)

        def column(unknown: Array) -> Any:
            origin = [jnp.int32(0)] * len(sides)
            return lax.fori_loop(
                jnp.int32(0),
                colours + 1,
                lambda index, old: settle(
                    jax.tree.map(jnp.add, old, probe(unknown, index))
                ),
                settle(
                    jax.tree.map(
                        jnp.zeros_like, term(origin, self.like, jnp.bool_(False))
                    )
                ),
            )

        if k == 1:
            return jax.tree.map(
                lambda x: jnp.expand_dims(x, -self.like.ndim), column(jnp.int32(0))
            )
        columns = lax.map(column, jnp.arange(k, dtype="int32"))
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -self.like.ndim), columns)


def wrapping(A: Product, like: Array, reach: int) -> Array:
    """Whether, along each axis, the last cells feel a field on the first."""
    (u,) = vec.irregular([like])
    sides = dict(enumerate(u.shape[1:], 1 - u.ndim))

    def wraps(axis: Array) -> Array:
        is_first = is_last = jnp.bool_(False)
        for other, n in sides.items():
            cell = along(np.arange(n), other)
            is_first |= (axis == other) & (cell < reach)
            is_last |= (axis == other) & (cell >= n - reach)
        return jnp.any(is_last & (A(jnp.where(is_first, u, 0)) != 0))

    return lax.map(wraps, np.array(list(sides), "int32"))


def _offsets(n: int, reach: int) -> np.ndarray:
    """On a line and on a ring: for each colour, the offset at which each cell sees it.

    A ring is cut into runs no shorter than the stencil, and so may need more colours.
    """
    cells, width = np.arange(n), 2 * reach + 1
    runs = max(n // width, 1)
    run = cells * runs // n
    ring = cells - np.searchsorted(run, run)  # The place of a cell in its run.
    table = np.full((2, max(ring.max() + 1, width), n), _UNSEEN, "int8")
    # On a small ring two offsets can lead to one cell. The shorter is written last.
    for offset in sorted(range(-reach, reach + 1), key=abs, reverse=True):
        j = cells + offset
        inside = (j >= 0) & (j < n)
        table[0, j[inside] % width, cells[inside]] = offset
        table[1, ring[j % n], cells] = offset
    return table
