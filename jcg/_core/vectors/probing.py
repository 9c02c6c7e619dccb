"""What products with a few fixed probes show of a linear function."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jcg._core.batching.loops import nested_loop
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Operator, Vector


def probe_like(v: Vector, seed: Any = 0) -> Vector:
    """With an imaginary part where v has one, or a missing conjugate would not show."""
    real = vec.irregular(v, seed)
    pairs = zip(real, vec.scrambled(real, seed + 1), strict=True)
    return [p + 1j * q if jnp.iscomplexobj(p) else p for p, q in pairs]


def probed_norms(
    F: Operator, like: Vector, image: Vector, count: int
) -> tuple[Vector, Vector]:
    """The norms of the rows of F, and the rounding of each, from count + 1 products.

    For a v of random signs, each entry of F v is about the norm of its row. The last
    probe makes the sum of the probes zero, so the sum of the products is rounding.
    """

    def add_probe(carry: tuple[Vector, Vector, Vector, Array]) -> tuple[Any, ...]:
        probes, products, norms, k = carry
        v = vec.where(k < count, probe_like(like, 2 * k), vec.scale(-1, probes))
        sizes = map(abs, vec.scale(vec.either(k < count, count**-0.5, 0), Fv := F(v)))
        norms = list(map(jnp.hypot, norms, sizes))
        return vec.add(probes, 1, v), vec.add(products, 1, Fv), norms, k + 1

    zero = vec.zeros_like(image)
    start = vec.zeros_like(like), zero, [part.real for part in zero], jnp.uint32(0)
    _, rounding, norms, _ = nested_loop(lambda c: c[-1] <= count, add_probe, start)
    return norms, list(map(abs, rounding))
