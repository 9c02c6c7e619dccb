"""The V-cycle."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.loops import settler, while_loop
from jcg._core.operators.kinds import CANNOT_TRANSPOSE, adjoint
from jcg._core.vectors.vec import matmul
from jcg.precond._stencil.constants import Constants
from jcg.precond._stencil.fields import apart, times
from jcg.precond._stencil.stencil import Product
from jcg.precond._stencil.transfer import Transfer


class Level(NamedTuple):
    """A is a `Stencil`, or on the finest level the user's own, quicker function."""

    A: Any
    weights: Array
    transfer: Transfer


class Hierarchy(NamedTuple):
    levels: list[Level]
    degrees: Array
    inverse: Array
    constants: Constants

    def with_finest(self, A: Any) -> "Hierarchy":
        return self._replace(levels=[self.levels[0]._replace(A=A), *self.levels[1:]])

    def solve(self, b: Array, is_adjoint: bool) -> Array:
        """An approximation of A⁻¹ b, or the product with its adjoint."""
        cycle = functools.partial(_cycle, self, 0, is_adjoint)
        return self.constants.around(cycle, self.levels[0].transfer.scales, b)


def _cycle(hierarchy: Hierarchy, depth: int, is_adjoint: bool, b: Array) -> Array:
    levels, degrees, last, _ = hierarchy
    if depth == len(levels):
        return matmul(last.conj().T if is_adjoint else last, b.ravel()).reshape(b.shape)
    (A, W, transfer), degree = levels[depth], degrees[depth]
    if is_adjoint:
        A, W = _adjoint(A, b), W.conj().swapaxes(0, 1)

    def correction(r: Array) -> Array:
        r = transfer.restrict(r, is_scaled=not is_adjoint)
        u = _cycle(hierarchy, depth + 1, is_adjoint, r)
        return apart(functools.partial(transfer.prolong, is_scaled=is_adjoint), u)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Chebyshev's recurrence of the fourth kind (Lottes, arXiv:2202.08830)."""
        x, r, d, j = state
        r, k = apart(lambda r, d: r - A(d), r, d), j.astype(transfer.scales.dtype)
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


def _adjoint(A: Product, like: Array) -> Product:
    """If JAX cannot transpose the user's function, that stands in for its adjoint."""
    with contextlib.suppress(*CANNOT_TRANSPOSE):
        transposed = adjoint(lambda v: [A(*v)], [like])
        jax.eval_shape(transposed, [like])
        return lambda u: transposed([u])[0]
    return A
