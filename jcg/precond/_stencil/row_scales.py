"""The factor for each row that makes A most like a symmetric positive matrix.

A coarse equation is a sum of rows. That is right only if they are in the same units,
which a boundary condition beside a Laplacian over h² is not.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jcg._core.operators.sparse_kernels import total
from jcg.precond._stencil.fields import add_up, identity, own
from jcg.precond._stencil.reading import Rows


def signs(rows: Rows) -> Array:
    """An unknown that depends on no other is masked or fixed, and gets zero."""
    others = rows.size + (1 - identity(rows.size)) * abs(rows.diagonal)
    is_linked = (add_up(others, 1) > 0).astype(others.dtype)
    return jnp.where(own(rows.diagonal).real < 0, -is_linked, is_linked)


def faces(rows: Rows, scales: Array, axis: int) -> Array:
    """Those of the scaled rows, for a field whose unknowns all move together."""
    blocks = rows.faces[axis]
    return (scales * add_up(blocks + blocks.swapaxes(1, 2), 2).real / 2).clip(min=0)


def equilibrated(rows: Rows) -> Array:
    """The signs over the strongest link of each row, if A is then more symmetric."""
    plain = signs(rows)
    links = {axis: faces(rows, plain, axis)[1:] for axis in range(-len(rows.faces), 0)}
    strongest = functools.reduce(jnp.maximum, (x.max(0) for x in links.values()))
    scales = 1 / jnp.where(strongest > 0, strongest, abs(own(rows.diagonal)))

    def skew(scales: Array | int, axis: int) -> Array:
        before, after = scales * links[axis]
        back = jnp.roll(before, -1, axis)
        is_mutual = (after > 0) & (back > 0)
        return jnp.where(is_mutual, jnp.log(after / back) ** 2, 0).sum()

    new, old = (total(skew(each, axis) for axis in links) for each in (scales, 1))
    return jnp.where((new < old / 2) & (plain != 0), plain * scales, plain)
