"""Choosing, from many directions, the few that are worth remembering."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.vectors import blocks, vec
from jcg._core.vectors.blocks import Conjugate
from jcg._core.vectors.vec import Axis, Operator, matmul

# A Ritz value has settled if the last quarter of the new directions moved it less.
_SETTLED = 0.02
# A direction is used only if this share of its energy is new. What is left of it has a
# product formed by cancellation, whose error each later compression would multiply.
_NEW = 0.1
_NEVER = np.float32(-np.inf)


def compress(
    kept: Conjugate, new: Conjugate, filled: Array, M: Operator | None, axis: Axis
) -> Conjugate:
    """The most useful harmonic Ritz vectors of MA, as many as `kept` has rows.

    They are drawn from those rows and the first `filled` of `new`.
    """
    rank = len(kept.W[0])
    V, AV = map(blocks.join, kept, new)
    C = blocks.orthonormaliser(blocks.gram(V, AV, axis), _NEW)
    F = blocks.gram(AV, AV if M is None else blocks.each(M, AV), axis)
    F = matmul(C.conj().T, matmul(F, C))
    # C is triangular, so its leading columns are a basis of the earlier directions.
    ends = rank + jnp.stack([filled, 3 * filled // 4])
    used = (jnp.arange(len(C)) < ends[:, None]) & jnp.any(C != 0, axis=0)
    (values, earlier), (Y, _) = lax.map(functools.partial(_spectrum, F), used)
    chosen = _choose(values, values - earlier <= _SETTLED * values, rank)
    return Conjugate(V, AV).times(matmul(C, Y[:, chosen]))


def _spectrum(F: Array, used: Array) -> tuple[Array, Array]:
    """The eigenpairs of F on the `used` axes, descending, then -∞ with zero vectors."""
    (F,), unit = vec.normalise([F * used * used[:, None]])
    values, vectors = jnp.linalg.eigh(F - jnp.diag(~used))
    values, vectors = values[::-1], vectors[:, ::-1]
    present = values > -0.5
    return jnp.where(present, unit * values, _NEVER), vectors * present


def _choose(values: Array, settled: Array, rank: int) -> Array:
    """Which `rank` Ritz values to keep.

    Large outlying eigenvalues are found quickly and small ones slowly, so only the top
    end can be judged. Values are taken from it while they have settled, and lower the
    top of the spectrum by more than a slot is worth. The other slots go to the bottom.
    """
    count = jnp.sum(values > _NEVER)
    slots, taken = jnp.arange(rank), jnp.arange(rank + 1)
    allowed = (taken <= jnp.sum(jnp.cumprod(settled))) & (taken < count)
    top = values[: rank + 1].clip(min=values[0] * jnp.finfo(values.dtype).eps)
    worth = -jnp.log(top) - taken.astype(top.dtype) / (2 * rank)
    high = jnp.argmax(jnp.where(allowed, worth, _NEVER))
    return jnp.where(slots < high, slots, slots + jnp.maximum(count - rank, 0))
