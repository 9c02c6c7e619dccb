"""Column equilibration (van der Sluis, Numer. Math. 14, 1969).

Features in unlike units, such as years beside a constant, make a fit slow and hide its
short columns in the rounding of its long ones. A diagonal M mends both. If many x fit
equally well it would also change which is the shortest, unless all the columns that
depend on others are scaled alike. So a search for a null vector first finds those.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.tiles import tiled
from jcg._core.results.stopping import Stopping, choose
from jcg._core.vectors import vec
from jcg._core.vectors.probing import probed_norms
from jcg._core.vectors.vec import Axis, Vector
from jcg._linear.checking.goal import FALL, Rows
from jcg._linear.fits.normal import Normal, Norms
from jcg._linear.fits.null_vector import null_support

# With this many, hardly one norm in a million is out by a factor of eight.
_PROBES = 8
# Columns whose norms are within this factor gain little speed from being scaled. With
# no tolerance, half as much is worth it for the accuracy.
_ALIKE = 4


def equilibrated(
    normal: Normal,
    lengths: Vector | None,
    b: Vector,
    stopping: Stopping | None,
    insists: Any,
    is_judged: bool,
    axis: Axis,
) -> tuple[Normal, Vector | None]:
    """`normal` with its norms if it `is_judged` by its error, and the diagonal of M.

    The `lengths` of the columns are estimated if they are not given. Without a rule for
    `stopping` there is no M. A caller who `insists` has even like columns searched.
    """
    alike: Any = _ALIKE * _PROBES
    if lengths and stopping:
        alike = choose(stopping.aims, _ALIKE // 2, _ALIKE)
    alike = jnp.where(insists, 0, jnp.float32(alike))
    args = lax.stop_gradient((normal, lengths, b, stopping))
    norms, dependent, weights = _survey(*args, alike, _Static(is_judged, axis))
    return dataclasses.replace(normal, norms=norms, dependent=dependent), weights


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    is_judged: bool
    axis: Axis


@jax.jit
@tiled
def _survey(
    normal: Normal,
    lengths: Vector | None,
    b: Vector,
    stopping: Stopping | None,
    alike: Array,
    static: _Static,
) -> tuple[Norms | None, Vector | None, Vector | None]:
    lengths, axis = lengths or _estimated_lengths(normal, b, static.axis), static.axis
    longest = vec.max_abs(lengths, axis)
    eps = jnp.finfo(longest.dtype).eps
    filled = [length > eps**2 * longest for length in lengths]
    # An empty column has nothing to fit, and so is not one of the short ones.
    longest = jnp.where(longest > 0, longest, 1)
    bare = columns = [
        jnp.where(f, c, longest) for f, c in zip(filled, lengths, strict=True)
    ]
    if normal.damping is not None:
        columns = [jnp.hypot(c, jnp.sqrt(normal.damping)) for c in bare]

    norms = None
    if static.is_judged:
        like = [jnp.zeros_like(part) for part in normal.adjoint(b)]
        rows = Rows.of(
            lambda v: normal.A(list(map(jnp.divide, v, columns))), like, axis, b
        )
        norms = Norms(columns, rows.sizes)
    if stopping is None:
        return norms, None, None

    # Unscaled, CGLS would take more steps than the ratio of the norms, for each fall of
    # its residual. The search is worth about as many.
    least, most = _range(columns, filled)
    worth = jnp.where(alike > 0, FALL**2 * most / least, vec.INFINITY)
    limit = jnp.minimum(worth, stopping.max_steps.clip(max=2**30).astype(worth.dtype))
    limit = (most > alike * least) * limit.astype("int32")
    scales = list(map(jnp.divide, filled, bare))
    support = null_support(normal, scales, limit, is_patient=stopping.aims)
    return norms, *_weights(columns, filled, support, jnp.sqrt(least) * jnp.sqrt(most))


def _weights(
    columns: Vector, filled: Vector, support: Vector, middle: Array
) -> tuple[Vector, Vector]:
    """Which columns may depend on others, and the diagonal that scales those alike."""
    low, high = _range(columns, support)
    # An entry of a null vector may vanish by chance, so every column in the range of
    # the dependent ones counts as one of them. The rest are scaled to its nearer end.
    pairs = zip(columns, filled, strict=True)
    dependent = [((low <= c) & (c <= high)) | ~is_filled for c, is_filled in pairs]
    middle = jnp.where(middle > 0, middle, 1)
    low, high = vec.where(high > 0, (low, high), (middle, middle))
    pairs = zip(columns, dependent, strict=True)
    factors = [jnp.where(stays, 1, c.clip(low, high) / c) for c, stays in pairs]
    return dependent, vec.multiply(factors, factors)


def _range(lengths: Vector, chosen: Vector) -> tuple[Array, Array]:
    """The least and the most of the chosen lengths, or infinity and zero."""
    pairs = list(zip(lengths, chosen, strict=True))
    least = [part.min(where=mask, initial=jnp.inf) for part, mask in pairs]
    most = [part.max(where=mask, initial=0) for part, mask in pairs]
    return jnp.stack(least).min(), jnp.stack(most).max()


def _estimated_lengths(normal: Normal, like: Vector, axis: Axis) -> Vector:
    """The norms of the columns, or the largest for all if some are lost in rounding.

    A product by FFT rounds every column by eps of the longest, and that rounding must
    not be scaled up and fitted.
    """
    lengths, rounding = probed_norms(
        normal.adjoint, like, normal.adjoint(like), _PROBES
    )
    excess = vec.add(rounding, -(jnp.finfo(vec.real_dtype(like)).eps ** 0.5), lengths)
    is_lost = vec.max_abs([part.clip(0) for part in excess], axis) > 0
    return [jnp.where(is_lost, vec.max_abs(lengths, axis), each) for each in lengths]
