"""The levels of the hierarchy, and the V-cycle over them."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.loops import settler, while_loop
from jcg._core.operators.kinds import CANNOT_TRANSPOSE, adjoint
from jcg._core.vectors.vec import matmul
from jcg.precond._stencil import smoother
from jcg.precond._stencil.constants import Constants
from jcg.precond._stencil.elimination import inverse
from jcg.precond._stencil.fields import add_up, apart, identity, own, times
from jcg.precond._stencil.reading import Reader, Rows, wrapping
from jcg.precond._stencil.stencil import Product
from jcg.precond._stencil.transfer import Transfer

# The coarsest level is inverted in n³ operations. With this many for each entry of the
# finest diagonal, that is a small part of a solve.
_OPERATIONS = 512


class Level(NamedTuple):
    """The finest A is the user's function, which is quicker than its stencil."""

    A: Any
    weights: Array
    degree: Array
    transfer: Transfer


class Hierarchy(NamedTuple):
    levels: list[Level]
    inverse: Array
    constants: Constants

    def with_finest(self, A: Any) -> "Hierarchy":
        return self._replace(levels=[self.levels[0]._replace(A=A), *self.levels[1:]])

    def solve(self, b: Array, is_adjoint: bool) -> Array:
        """An approximation of A⁻¹ b, or the product with its adjoint."""
        cycle = functools.partial(_cycle, self.levels, self.inverse, is_adjoint)
        return self.constants.around(cycle, self.levels[0].transfer.signs, b)


def _cycle(levels: list[Level], last: Array, is_adjoint: bool, b: Array) -> Array:
    if not levels:
        return matmul(last.conj().T if is_adjoint else last, b.ravel()).reshape(b.shape)
    (A, W, degree, transfer), *coarser = levels
    signs = transfer.signs
    if is_adjoint:
        A, W = _adjoint(A, b), W.conj().swapaxes(0, 1)

    def correction(r: Array) -> Array:
        r = apart(Transfer.restrict, transfer, signs * r if is_adjoint else r)
        u = apart(Transfer.prolong, transfer, _cycle(coarser, last, is_adjoint, r))
        return signs * u if is_adjoint else u

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Chebyshev's recurrence of the fourth kind (Lottes, arXiv:2202.08830)."""
        x, r, d, j = state
        r, k = r - apart(A, d), j.astype(signs.dtype)
        turn = (2 * k - 1).clip(min=0) / (2 * k + 3) * d
        return x + d, r, turn + (8 * k + 4) / (2 * k + 3) * times(W, r), j + 1

    def half(is_after: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, r, d, _ = while_loop(
            lambda state: state[3] <= degree - is_after, step, (*state, 1 - is_after)
        )
        return x, r, lax.cond(is_after, lambda: d, lambda: correction(r))

    # One loop smooths before the correction and after it, so A is compiled once.
    start = settler((b, W))((jnp.zeros_like(b), b, 4 / 3 * times(W, b)))
    x, _, d = lax.fori_loop(jnp.int32(0), jnp.int32(2), half, start)
    return x + d


def build(
    A: Product, like: Array, reach: int, spacing: Sequence[float]
) -> tuple[Hierarchy, Array]:
    """The hierarchy for A, and whether A is other than the stencil that was read."""
    product, eps = functools.partial(apart, A), float(jnp.finfo(like.dtype).eps)
    wraps = wrapping(product, like, reach)
    rows, is_misread = Reader(product, like, reach, wraps).rows(eps)
    constants = Constants.of(product, rows, _signs(rows), eps)
    most = max((_OPERATIONS * rows.diagonal.size) ** (1 / 3), len(like))
    levels: list[Level] = []
    widths = dict(enumerate(spacing, -len(spacing)))
    while True:
        long = {axis: width for axis, width in widths.items() if like.shape[axis] > 1}
        long = long or widths
        axes = [axis for axis, width in long.items() if width < 2 * min(long.values())]
        widths |= {axis: 2 * widths[axis] for axis in axes}
        levels.append(level := _level(A, rows, axes, wraps, len(levels), eps))
        coarse = jax.eval_shape(level.transfer.restrict, like)
        like = jnp.zeros_like(like, shape=coarse.shape)
        reader = Reader(functools.partial(_galerkin, level), like, reach, wraps)
        A = constants.kept_by(reader.stencil())
        if like.size <= most:
            return Hierarchy(levels, inverse(A.dense(), eps), constants), is_misread
        rows = Rows.of(A)


def _signs(rows: Rows) -> Array:
    """An unknown that depends on no other is masked or fixed, and has no sign."""
    others = rows.size + (1 - identity(rows.size)) * abs(rows.diagonal)
    signs = (add_up(others, 1) > 0).astype(others.dtype)
    return jnp.where(own(rows.diagonal).real < 0, -signs, signs)


def _level(
    A: Product, rows: Rows, axes: list[int], wraps: Array, depth: int, eps: float
) -> Level:
    signs = _signs(rows)

    def scalar(blocks: Array) -> Array:
        """For a field whose unknowns all move together, as a row for each unknown."""
        total = add_up(blocks + blocks.swapaxes(1, 2), 2).real / 2
        return (signs[None] * total).clip(min=0)

    faces = {axis: scalar(rows.faces[axis]) for axis in axes}
    W, degree = smoother.weights(A, rows, eps), smoother.degree(faces, depth)
    return Level(A, W, degree, Transfer.of(signs, faces, wraps))


def _galerkin(level: Level, u: Array) -> Array:
    u = apart(level.A, apart(Transfer.prolong, level.transfer, u))
    return apart(Transfer.restrict, level.transfer, u)


def _adjoint(A: Product, like: Array) -> Product:
    """If JAX cannot transpose the user's function, that stands in for its adjoint."""
    with contextlib.suppress(*CANNOT_TRANSPOSE):
        transposed = adjoint(lambda v: [A(*v)], [like])
        jax.eval_shape(transposed, [like])
        return lambda u: transposed([u])[0]
    return A
