"""What the methods for an unsymmetric A share."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.recurrence import Operators
from jcg._core.vectors import blocks, vec
from jcg._core.vectors.blocks import Block
from jcg._core.vectors.vec import Axis, Vector
from jcg._linear.checking.goal import acceptable
from jcg._linear.method import Method


class Unsymmetric(Method):
    """A method that is preconditioned on the right, and so sees the true residual.

    Attributes:
        unit: About ‖A M‖. The steps divide by it, so that no square overflows.
        is_holomorphic: For complex vectors, whether A M commutes with i. If it holds a
            `conj` it is linear only over the reals, and the coefficients must be real.
    """

    unit: Any = None
    is_holomorphic: Any = None

    def prepare(self, operators: Operators, like: Vector) -> tuple[Method, Any]:
        (A, M, axis, _), probe = operators, vec.irregular(like)

        def image(v: Vector) -> Vector:
            return lax.stop_gradient(A(M(v) if M else v))

        w, unit = vec.normalise(image(probe), axis)
        method = dataclasses.replace(self, unit=unit)
        if not all(map(jnp.iscomplexobj, like)):
            return method, None
        gap = vec.add(vec.divide(image(vec.scale(1j, probe)), unit), -1j, w)
        far, size = vec.dots([(gap, gap), (w, w)], axis)
        is_near = far <= acceptable(float(jnp.finfo(far.dtype).eps)) ** 2 * size
        return dataclasses.replace(method, is_holomorphic=is_near), None

    def inner(self, U: Block, v: Vector, axis: Axis) -> Array:
        """u'v for each row u, in the field over which A M is linear."""
        return self._in_field(blocks.inner(U, v, axis))

    def dots(self, pairs: list[tuple[Vector, Vector]], axis: Axis) -> list[Array]:
        """The same for several pairs, with one all-reduce between them."""
        if self.is_holomorphic is None:
            return vec.dots(pairs, axis)
        totals = jnp.concatenate([blocks.inner(blocks.single(u), v) for u, v in pairs])
        return list(self._in_field(totals if axis is None else lax.psum(totals, axis)))

    def _in_field(self, values: Array) -> Array:
        if self.is_holomorphic is None:
            return values
        return jnp.where(self.is_holomorphic, values, values.real.astype(values.dtype))
