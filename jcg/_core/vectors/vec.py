"""Arithmetic on packed vectors: lists of arrays that share one real precision.

Complex arrays count as pairs of reals, so every scalar here is real. A sum is `add`,
and two vectors are joined as `[*u, *v]`. Neither is ever written with `+`.
"""

import functools
import operator
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.tracing.placement import explicit_sharding

Vector = list[Array]
Operator = Callable[[Vector], Vector]
# The axes of a `shard_map` over which one vector is split, if any.
Axis = Hashable | None
T = TypeVar("T")
# `jnp.where` would make a float64 of a Python float, and a TPU has none.
INFINITY = np.float32(np.inf)
# From this many entries on, a complex inner product is taken in real arithmetic.
_LONG = 2**14


def real_dtype(v: Vector) -> Any:
    """The dtype of the scalars that go with `v`."""
    return jnp.finfo(v[0].dtype).dtype


def zeros_like(v: Vector) -> Vector:
    return [jnp.zeros_like(part) for part in v]


def copied(tree: T) -> T:
    """A pytree whose leaves share no buffer, so that it can be donated."""
    return jax.tree.map(lambda x: jnp.copy(x) if isinstance(x, Array) else x, tree)


def conj(v: Vector) -> Vector:
    return [jnp.conj(part) for part in v]


def scale(a: Any, v: Vector) -> Vector:
    """a v."""
    return [_times(a, part) for part in v]


def divide(v: Vector, a: Array) -> Vector:
    """v / a."""
    return [part / a for part in v]


def add(u: Vector, a: Any, v: Vector) -> Vector:
    """u + a v."""
    return [p + _times(a, q) for p, q in zip(u, v, strict=True)]


def subtract(u: Vector, v: Vector) -> Vector:
    """u - v."""
    return [p - q for p, q in zip(u, v, strict=True)]


def multiply(u: Vector, v: Vector) -> Vector:
    """The entrywise product."""
    return [p * q for p, q in zip(u, v, strict=True)]


def within(project: Operator, M: Operator | None) -> Operator | None:
    """M between two projections, which keeps it symmetric on their range."""
    return M and (lambda v: project(M(project(v))))


def private_key(index: Any = 0) -> Array:
    """A key for a probe. Users make their matrices of small seeds, so it has none."""
    return jax.random.fold_in(jax.random.key(0x5EED_CAFE), index)


def random_like(key: Array, v: Vector) -> Vector:
    """Independent standard normal entries."""
    keys = jax.random.split(key, len(v))
    return [
        jnp.zeros_like(part) + jax.random.normal(keys[i], part.shape, part.dtype)
        for i, part in enumerate(v)
    ]


def scrambled(v: Vector, seed: Array | int = 0) -> Vector:
    """v times irregular factors of either sign, between ½ and 3/2 in size.

    The factors are a hash of the position, which is much quicker to compile than
    random numbers are.
    """

    def factors(shape: tuple[int, ...]) -> Array:
        bits = jnp.full(shape, seed + 1, "uint32")
        for axis in range(len(shape)):
            bits = bits * np.uint32(8191) + lax.broadcasted_iota("uint32", shape, axis)
        for _ in range(3):
            bits *= np.uint32(0x9E3779B1)
            bits ^= bits >> np.uint32(15)
        centred = bits.astype("float32") * np.float32(2**-31) - 1
        return centred + jnp.copysign(np.float32(0.5), centred)

    return [factors(part.shape).astype(part.dtype) * part for part in v]


def irregular(like: Vector, seed: Array | int = 0) -> Vector:
    """A fixed probe, with entries of either sign and of about unit size."""
    return scrambled([1 + part for part in zeros_like(like)], seed)


def matmul(a: Array, b: Array) -> Array:
    """a @ b, at full precision on every platform."""
    return jnp.matmul(a, b, precision="highest")


def scale_rows(factors: Array, v: Array) -> Array:
    """diag(factors) @ v, for an array of shape (n,) or (n, k)."""
    return (v.T * factors).T


def where(condition: Array | bool, a: T, b: T) -> T:
    """Choose between two pytrees of one structure."""
    return jax.tree.map(lambda p, q: jnp.where(condition, p, q), a, b)


def either(condition: Array, a: float, b: float) -> Array:
    """Choose between two constants. `jnp.where` would make float64 of them."""
    return jnp.where(condition, np.float32(a), np.float32(b))


def dot(u: Vector, v: Vector, axis: Axis = None) -> Array:
    """Re(u'v), at full precision on every platform."""
    terms = (_dot(p, q) for p, q in zip(u, v, strict=True))
    local = functools.reduce(operator.add, terms)
    return local if axis is None else lax.psum(local, axis)


def dots(pairs: list[tuple[Vector, Vector]], axis: Axis = None) -> list[Array]:
    """Several inner products, with one all-reduce between them."""
    totals = jnp.stack([dot(u, v) for u, v in pairs])
    return list(totals if axis is None else lax.psum(totals, axis))


def total(v: Vector, axis: Axis = None) -> Array:
    """The sum of the entries."""
    local = functools.reduce(operator.add, (p.sum(dtype=p.dtype) for p in v))
    return local if axis is None else lax.psum(local, axis)


def max_abs(v: Vector, axis: Axis = None) -> Array:
    """‖v‖∞, which is infinite if v holds a NaN, since XLA's maximum may drop one."""
    sizes = (jnp.abs(part) for part in lax.stop_gradient(v))
    infinity = jnp.asarray(jnp.inf, real_dtype(v))
    largest = (jnp.where(jnp.isnan(s), infinity, s).max(initial=0) for s in sizes)
    local = functools.reduce(jnp.maximum, largest)
    return local if axis is None else lax.pmax(local, axis)


def is_zero(v: Vector, axis: Axis = None) -> Array:
    """Whether every entry is zero."""
    # If v is a constant, XLA would work this out as it compiles, and very slowly.
    return max_abs(lax.optimization_barrier(lax.stop_gradient(v)), axis) == 0


def power_of_two(value: Array) -> Array:
    """The power of two just below `value`, or 1 for zero. Its inverse is normal."""
    info = jnp.finfo(value.dtype)
    value = lax.stop_gradient(jnp.where(value == 0, 1, value))
    value = jnp.clip(value, info.tiny, 1 / info.tiny)
    bits = lax.bitcast_convert_type(value, f"int{info.bits}")
    return lax.bitcast_convert_type(bits & -(1 << info.nmant), value.dtype)


def excess(unit: Array, low: Any, high: Any) -> Array:
    """The factor by which a power of two lies outside a range, or 1 if it is within."""
    # Left as a quotient, XLA would regroup it with what it divides.
    return power_of_two(unit / jnp.clip(unit, low, high))


def normalise(v: Vector, axis: Axis = None) -> tuple[Vector, Array]:
    """Write v as `unit * scaled`, exactly, with the largest entry of `scaled` near 1.

    Inner products of `scaled` neither overflow nor underflow.
    """
    # XLA regroups products with constants, which would bring the overflow back.
    v = lax.optimization_barrier(v)
    unit = power_of_two(max_abs(v, axis))
    return lax.optimization_barrier(divide(v, unit)), unit


def norm(v: Vector, axis: Axis = None) -> Array:
    """‖v‖₂, at any scale."""
    scaled, unit = normalise(v, axis)
    return unit * jnp.sqrt(dot(scaled, scaled, axis))


def norms(u: Vector, v: Vector, *more: Vector, axis: Axis = None) -> list[Array]:
    """Several norms in the unit of u and v, which is quicker than one at a time.

    One that is below √tiny of that unit is zero, and one as far above it is infinite.
    """
    unit = power_of_two(max_abs([*u, *v], axis))
    scaled = [divide(w, unit) for w in (u, v, *more)]
    return [unit * jnp.sqrt(square) for square in dots([(w, w) for w in scaled], axis)]


def _times(a: Any, part: Array) -> Array:
    return jnp.asarray(a, part.dtype) * part


def _dot(p: Array, q: Array) -> Array:
    if explicit_sharding(p) or explicit_sharding(q):
        return jnp.sum((jnp.conj(p) * q).real)
    if jnp.iscomplexobj(p) and p.ndim > 1 and p.size >= _LONG:
        # On CPU a real matrix times a vector is far quicker than a complex product.
        terms = p.real * q.real + p.imag * q.imag
        return matmul(terms, jnp.ones(p.shape[-1], terms.dtype)).sum()
    return jnp.tensordot(jnp.conj(p), q, p.ndim, precision="highest").real
