"""What the Newton steps say: that x has arrived, is on its way, or is stuck."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._nonlinear.model import Model
from jcg._nonlinear.newton import Newton
from jcg._nonlinear.ruler import Ruler

_IDLE_ROUNDS = 5
# A move that rounding is not taken to explain. It shows progress that an offset hides.
_FAR = 1 / 32
# The factor by which a step shrinks, at least, while the quadratic model holds.
_SHRINKS = 8


class Trail(NamedTuple):
    """The last Newton step, and what is kept of those before it.

    Attributes:
        is_near: Whether the step is complete, and no longer than the ruler's `near`.
        is_falling: Whether f fell by more than its last digits on the way to it.
        has_turned: Whether it points back along the step before it.
        records: The lowest value, coarse length and fine length so far.
        anchor, idle: Where progress was last made, and the rounds since then.
        reach: The largest that any ruler has had.
    """

    newton: Newton
    is_near: Array
    is_falling: Array
    has_turned: Array
    records: Array
    anchor: Vector
    idle: Array
    reach: Array

    @classmethod
    def start(cls, ruler: Ruler) -> "Trail":
        no, count, never = jnp.bool_(False), jnp.int32(0), ruler.reach + jnp.inf
        newton = Newton(vec.zeros_like(ruler.x), never, no, count, count)
        return cls(
            newton, no, no, no, jnp.stack(3 * [never]), ruler.x, count, ruler.reach
        )

    @property
    def is_stuck(self) -> Array:
        return self.idle >= _IDLE_ROUNDS

    def after(self, ruler: Ruler, value: Array, newton: Newton) -> "Trail":
        coarse, fine = ruler.coarse(newton.step), ruler.fine(newton.step)
        now = jnp.stack([value, coarse, fine])
        margin = jnp.stack([4 * ruler.eps * jnp.abs(value), coarse, fine])
        improved = now + margin < self.records
        moved = ruler.coarse(vec.subtract(ruler.x, self.anchor)) > _FAR
        step, last = map(ruler.in_sizes, (newton.step, self.newton.step))
        has_turned = vec.dot(step, last, ruler.axis) <= 0
        progress = jnp.any(improved) | (moved & ~has_turned)
        return Trail(
            newton=newton,
            is_near=newton.is_complete & (coarse <= ruler.near),
            is_falling=improved[0],
            has_turned=has_turned,
            records=jnp.minimum(self.records, now),
            anchor=vec.where(progress, ruler.x, self.anchor),
            idle=jnp.where(progress, 0, self.idle + 1),
            reach=jnp.maximum(self.reach, ruler.reach),
        )


def has_arrived(model: Model, old: Trail, new: Trail, is_last: Array) -> Array:
    """Whether the Newton step shows that x is in place.

    A short one need not. Beside a narrow valley it leads only to the floor, and along a
    curved one it is one of hundreds. But the step after it is far shorter if the model
    holds, and turns back if both are noise.
    """
    ruler, newton, eps = model.ruler, new.newton, model.ruler.eps
    coarse, fine = ruler.coarse(newton.step), ruler.fine(newton.step)
    is_exact = fine <= ruler.negligible
    # The last digits of x are worth a step if they make much of f.
    is_exact &= (coarse <= 2 * eps) | (1000 * newton.gain <= jnp.abs(model.here.value))

    is_noise = old.is_near & new.has_turned & ~new.is_falling
    is_noise &= _SHRINKS * fine >= ruler.fine(old.newton.step)
    is_enough = is_noise | (is_last & (coarse <= eps**0.5) & (fine <= ruler.near))
    # An unknown that is tiny by nature has tiny steps, but they have a large gain.
    most = vec.either(is_enough, ruler.near**2, eps) * model.energy
    return new.is_near & (is_exact | is_enough) & (newton.gain <= most)


def vanishes(ruler: Ruler, trail: Trail) -> Array:
    """Whether all of x has shrunk to nothing beside the size that it had."""
    return ruler.reach < ruler.negligible * ruler.eps**0.5 * trail.reach


def is_near_zero(model: Model, trail: Trail) -> Array:
    """Whether x has arrived where it has too little size to measure a step by."""
    ruler, newton, root = model.ruler, trail.newton, model.ruler.eps**0.5
    step = vec.max_abs(newton.step, ruler.axis)
    is_gone = vanishes(ruler, trail) & (step <= 4 * ruler.reach)
    # Noise stops x short of that. A slight Newton step that keeps failing is noise,
    # unless it is part of a longer one that matters to f.
    is_slight = ruler._replace(reach=1 + 0 * step).coarse(newton.step) <= root
    is_lost = newton.gain <= ruler.eps * jnp.abs(model.here.value)
    is_small = jnp.maximum(ruler.reach, step) <= root * jnp.where(
        is_lost, 1, trail.reach
    )
    return is_gone | (trail.is_stuck & is_slight & (newton.is_complete | is_small))
