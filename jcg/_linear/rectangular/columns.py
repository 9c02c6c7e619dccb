"""The lengths of the columns of A, and what a fit is to do about them.

A matrix shows its columns. Those of a function are estimated: for a v of random signs,
each entry of A'v is about as large as its column is long.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.tiles import tiled
from jcg._core.operators.kinds import is_matrix
from jcg._core.operators.rectangular import column_lengths
from jcg._core.results.stopping import may_hold
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.rectangular.pair import Pair, probe_like
from jcg._linear.rectangular.scaling import scaling_for
from jcg._linear.request import Request

# With this many, hardly one length in a million is out by a factor of eight.
_PROBES = 8
# A function resolves a column if it rounds it by less than this many eps of its length.
_RESOLVED = 2048


@usual_promotion()
def heed_columns(
    A: Any, pair: Pair, data: Vector, request: Request, has_no_rtol: bool
) -> tuple[Pair, Staged | None]:
    """The pair and the M that fit short columns as exactly as long ones."""
    stopping, like, M = request.rules.primal, request.b, None
    rows = data[: pair.rows]
    if is_matrix(A):
        lengths = column_lengths(A, request.space, like)
        is_tall = A.shape[0] >= A.shape[1]
    elif has_no_rtol and request.settings.unrolled is None:
        bare = dataclasses.replace(pair, damping=None)
        lengths = _estimated_lengths(*lax.stop_gradient((bare, rows)))
        is_tall = _reals(rows) >= _reals(like)
    else:
        return pair, None
    # Where the steps themselves are the answer, they must be those that were asked for.
    if is_tall and not may_hold(stopping.fixed) and request.settings.unrolled is None:
        # If b is zero, the rank alone decides whether x0 is to be dropped.
        insists = request.x0 is not None and vec.is_zero(rows)
        scaling = scaling_for(pair, lengths, stopping, is_matrix(A), insists)
        pair = dataclasses.replace(pair, scaling=scaling)
        M = stage(lambda s: vec.multiply(scaling.weights, s), like)
    return pair.with_columns(lengths) if has_no_rtol else pair, M


@jax.jit
@tiled
def _estimated_lengths(pair: Pair, like: Vector) -> Vector:
    """The lengths, or the longest for all if some cannot be told from rounding.

    A product by FFT rounds every column by eps of the longest, and that rounding must
    not be scaled up and fitted. It shows in the sum of the products, since the last
    probe is what makes the sum of the probes zero.
    """

    def add_probe(k: Array, sums: tuple[Vector, ...]) -> tuple[Vector, ...]:
        probes, products, lengths = sums
        v = vec.where(k < _PROBES, probe_like(like, 2 * k), vec.scale(-1, probes))
        s = pair.backward(v)
        sizes = map(abs, vec.scale((k < _PROBES) * _PROBES**-0.5, s))
        lengths = list(map(jnp.hypot, lengths, sizes))
        return vec.add(probes, 1, v), vec.add(products, 1, s), lengths

    zero = vec.zeros_like(pair.backward(like))
    start = vec.zeros_like(like), zero, [part.real for part in zero]
    _, rounding, lengths = lax.fori_loop(0, _PROBES + 1, add_probe, start)
    allowed = vec.scale(_RESOLVED * jnp.finfo(vec.real_dtype(like)).eps, lengths)
    is_lost = vec.total(list(map(jnp.greater, map(abs, rounding), allowed)))
    return [jnp.where(is_lost, vec.max_abs(lengths), each) for each in lengths]


def _reals(v: Vector) -> int:
    return sum(part.size * (1 + jnp.iscomplexobj(part)) for part in v)
