"""What a sequence of Newton steps says: that x has arrived, is on its way, or is stuck."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core import tree
from jcg._core.tree import Vector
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
        records: The lowest value, coarse length and fine length so far.
        anchor, idle: Where progress was last made, and the rounds since then.
        reach: The largest that any ruler has had.
    """

    newton: Newton
    is_near: Array
    is_falling: Array
    records: Array
    anchor: Vector
    idle: Array
    reach: Array

    @classmethod
    def start(cls, ruler: Ruler) -> "Trail":
        no, count, never = jnp.bool_(False), jnp.int32(0), ruler.reach + jnp.inf
        newton = Newton(tree.zeros_like(ruler.x), never, no, count, count)
        return cls(newton, no, no, jnp.stack(3 * [never]), ruler.x, count, ruler.reach)

    @property
    def is_stuck(self) -> Array:
        return self.idle >= _IDLE_ROUNDS

    def after(self, ruler: Ruler, value: Array, newton: Newton) -> "Trail":
        coarse, fine = ruler.coarse(newton.step), ruler.fine(newton.step)
        now = jnp.stack([value, coarse, fine])
        margin = jnp.stack([4 * ruler.eps * jnp.abs(value), coarse, fine])
        improved = now + margin < self.records
        moved = ruler.coarse(tree.subtract(ruler.x, self.anchor)) > _FAR
        progress = jnp.any(improved) | moved
        return Trail(
            newton=newton,
            is_near=newton.is_complete & (coarse <= ruler.near),
            is_falling=improved[0],
            records=jnp.minimum(self.records, now),
            anchor=tree.where(progress, ruler.x, self.anchor),
            idle=jnp.where(progress, 0, self.idle + 1),
            reach=jnp.maximum(self.reach, ruler.reach),
        )


def has_arrived(model: Model, old: Trail, new: Trail, is_last: Array) -> Array:
    """Whether the Newton step shows that x is in place.

    A short one need not. Beside a narrow valley it leads only to the floor, and along a
    curved one it is one of hundreds. But the step after it is far shorter if the model
    holds, and turns back if both are noise.
    """
    ruler, step, last = model.ruler, new.newton.step, old.newton.step
    coarse, fine, root = ruler.coarse(step), ruler.fine(step), ruler.eps**0.5
    gains_less = ~old.newton.is_complete | (
        _SHRINKS * new.newton.gain <= old.newton.gain
    )
    has_shrunk = gains_less & (coarse <= ruler.negligible) & (fine <= root)
    has_turned = tree.dot(*map(ruler.in_sizes, (step, last)), ruler.axis) <= 0
    is_noise = has_turned & ~new.is_falling & (_SHRINKS * fine >= ruler.fine(last))

    arrived = (fine <= ruler.negligible) & (gains_less | ~new.is_falling)
    arrived |= old.is_near & (has_shrunk | is_noise)
    arrived |= is_last & (coarse <= root) & (fine <= ruler.near)
    return new.is_near & arrived & ~_is_leaving_zero(model, step)


def vanishes(ruler: Ruler, trail: Trail) -> Array:
    """Whether all of x has shrunk to nothing beside the size that it had."""
    return ruler.reach < ruler.negligible * ruler.eps**0.5 * trail.reach


def is_at_zero(model: Model, trail: Trail) -> Array:
    """Whether the minimiser is zero, where x has no size to measure a step by."""
    ruler, newton, value = model.ruler, trail.newton, model.here.value
    extent = tree.max_abs(ruler.x + newton.step, ruler.axis)
    is_gone = vanishes(ruler, trail) & (extent <= 4 * ruler.reach)
    # Noise stops x short of that, and sooner if f has no curvature there.
    is_small = (extent <= ruler.eps**0.5 * trail.reach) & newton.is_complete
    is_small |= (extent <= ruler.eps**0.5) & (newton.gain <= ruler.eps * jnp.abs(value))
    return is_gone | (trail.is_stuck & is_small)


def _is_leaving_zero(model: Model, step: Vector) -> Array:
    """Beside the pole of a logarithm, a step is tiny although it doubles the unknown."""
    ruler, x = model.ruler, model.here.x
    gains = [
        jnp.where(abs(p + d) > 1.5 * abs(p), abs(g * d), 0)
        for p, d, g in zip(x, step, model.here.gradient, strict=True)
    ]
    stake = tree.dot(tree.multiply(model.swing, ruler.in_sizes(x)), x, ruler.axis)
    return tree.max_abs(gains, ruler.axis) > ruler.eps**0.5 * stake
