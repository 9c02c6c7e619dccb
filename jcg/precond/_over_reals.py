"""Complex vectors as real ones of twice the length.

A function such as v ↦ H v + S conj(v) is linear over the reals only. CG can solve with
it, but no complex matrix approximates it.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.vectors.space import Space
from jcg._core.vectors.vec import Vector
from jcg.precond._base import Draws, Precision


class Halves(eqx.Module):
    """The way to real vectors and back, for those whose arrays `are_complex` or not."""

    are_complex: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, like: Any) -> "Halves":
        return cls(tuple(map(jnp.iscomplexobj, _arrays(like))))

    def split(self, v: Any) -> list[Array]:
        """The arrays of v. A complex one has its imaginary part after its real part."""
        return [
            jnp.concatenate(jnp.atleast_1d(x.real, x.imag)) if is_complex else x
            for x, is_complex in zip(_arrays(v), self.are_complex, strict=True)
        ]

    def join(self, parts: list[Array], like: Any) -> Any:
        arrays, rest = eqx.partition(like, eqx.is_inexact_array)
        leaves, treedef = jax.tree.flatten(arrays)
        joined = [
            lax.complex(*jnp.split(part, 2)).reshape(x.shape) if is_complex else part
            for part, x, is_complex in zip(parts, leaves, self.are_complex, strict=True)
        ]
        return eqx.combine(jax.tree.unflatten(treedef, joined), rest)


class OverReals(Precision):
    """A preconditioner of the real vectors, applied to the complex ones."""

    M: Any
    halves: Halves

    def __call__(self, r: Any) -> Any:
        parts = self.halves.split(r)
        results = self.M(parts) if len(parts) > 1 else [self.M(*parts)]
        return self.halves.join(results, r)

    def _draw(self, key: Array, count: int, space: Space, like: Vector) -> Draws:
        example = space.unpack(like)
        parts = self.halves.split(example)
        real = Space.of(parts, "like")
        samples, logdet, rounding = self.M._draw(
            key, count, real, real.pack(parts, "b")
        )

        def joined(sample: Vector) -> Vector:
            return space.pack(self.halves.join(real.unpack(sample), example), "b")

        # Each complex eigenvalue is two real ones.
        samples = [part / 2**0.5 for part in jax.vmap(joined)(samples)]
        return Draws(samples, logdet / 2, rounding)


def _arrays(v: Any) -> list[Any]:
    return jax.tree.leaves(eqx.filter(v, eqx.is_inexact_array))
