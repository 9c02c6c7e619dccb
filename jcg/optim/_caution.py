"""How `hessian_free` adapts its damping or its radius (Levenberg and Marquardt).

Only a step that is long enough to test the quadratic model can say how far to trust it.
At a minimum the steps are noise. Adapting to those would leave a setting that takes
hundreds of updates to undo once the batch changes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core.results.status import Status
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Vector
from jcg._nonlinear.componentwise import ComponentwiseNorm


class Attempt(NamedTuple):
    """How a step turned out.

    Attributes:
        ratio: Its actual decrease over the predicted one, and 1 if both are rounding.
        is_idle: Whether it says nothing of the model.
        is_held_back: Whether the model's minimum along it is much further on.
        too_far: Its length if it is short and yet was rejected. Otherwise infinite.
    """

    ratio: Array
    is_idle: Array
    is_held_back: Array
    too_far: Array

    @classmethod
    def of(
        cls,
        x: Vector,
        step: Vector,
        gradient: Vector,
        mean_gradient: Vector,
        values: tuple[Array, Array],
        eps: float,
        axis: Axis,
    ) -> "Attempt":
        """`mean_gradient` is the model's, along the step. `values` are at its ends."""
        before, after = values
        tangent, predicted = (
            -vec.dot(step, g, axis) for g in (gradient, mean_gradient)
        )
        rounding = 10 * eps * jnp.abs(before)
        ratio = (before - after + rounding) / (predicted + rounding)
        ratio = jnp.where((predicted > 0) & jnp.isfinite(ratio), ratio, 0)

        norm = ComponentwiseNorm.at(x, eps, axis)
        is_short = norm.coarse(step) <= eps**0.5
        is_idle = (ratio > 0) & (is_short | (predicted <= rounding))
        is_idle |= (predicted > 0) & (norm.fine(step) <= 4 * eps)
        is_idle |= vec.max_abs(gradient, axis) == 0
        too_far = jnp.where(is_short & (predicted > 0), vec.norm(step, axis), jnp.inf)
        return cls(ratio, is_idle, predicted > 0.55 * tangent, too_far)

    def damping(self, damping: Array, first: Array) -> Array:
        cases = [self.is_idle, self.ratio <= 0, self.ratio < 0.25, self.ratio > 0.75]
        idle = jnp.minimum(jnp.where(self.is_held_back, damping / 2, damping), first)
        choices = [idle, 4 * damping, 1.5 * damping, damping / 2]
        return in_range(jnp.select(cases, choices, damping))

    def radius(self, radius: Array, first: Array, status: Array) -> Array:
        ends = jnp.array([Status.TRUST_REGION_BOUNDARY, Status.NEGATIVE_CURVATURE])
        wider = jnp.where(jnp.isin(status, ends), 2 * radius, radius)
        cases = [self.is_idle, self.ratio < 0.25, self.ratio > 0.75]
        narrower = jnp.minimum(radius, self.too_far) / 4
        choices = [jnp.maximum(wider, first), narrower, wider]
        return in_range(jnp.select(cases, choices, radius))


def in_range(value: Array) -> Array:
    """Keep a setting that is adapted by factors from running to zero or infinity."""
    info = jnp.finfo(value.dtype)
    return jnp.clip(value, info.tiny**0.4, info.max**0.4)
