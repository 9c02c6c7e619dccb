"""The default stopping test, on the Newton steps δ = -H⁻¹ g at successive points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._nonlinear.componentwise import ComponentwiseNorm
from jcg._nonlinear.model import Model
from jcg._nonlinear.newton import Newton

_IDLE_ROUNDS = 5
# A move that rounding is not taken to explain. It shows progress that an offset hides.
_FAR = 1 / 32
# The factor by which a step shrinks, at least, while the quadratic model holds.
_SHRINKS = 8


class NewtonHistory(NamedTuple):
    """The last Newton step, and what is kept of those before it.

    Attributes:
        is_near: Whether the step is complete, and its coarse norm is at most ∛eps.
        is_falling: Whether f fell by more than its last digits on the way to it.
        has_turned: Whether it points back along the step before it.
        records: The lowest value, coarse length and fine length so far.
        anchor, idle: Where progress was last made, and the rounds since then.
        reach: The largest `reach` that the norm has had.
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
    def start(cls, norm: ComponentwiseNorm) -> "NewtonHistory":
        no, count, never = jnp.bool_(False), jnp.int32(0), norm.reach + jnp.inf
        newton = Newton(vec.zeros_like(norm.x), never, no, count, count)
        return cls(
            newton, no, no, no, jnp.stack(3 * [never]), norm.x, count, norm.reach
        )

    @property
    def is_stuck(self) -> Array:
        return self.idle >= _IDLE_ROUNDS

    def after(
        self, norm: ComponentwiseNorm, value: Array, newton: Newton
    ) -> "NewtonHistory":
        coarse, fine = norm.coarse(newton.step), norm.fine(newton.step)
        now = jnp.stack([value, coarse, fine])
        margin = jnp.stack([4 * norm.eps * jnp.abs(value), coarse, fine])
        improved = now + margin < self.records
        moved = norm.coarse(vec.subtract(norm.x, self.anchor)) > _FAR
        step, last = map(norm.in_sizes, (newton.step, self.newton.step))
        has_turned = vec.dot(step, last, norm.axis) <= 0
        progress = jnp.any(improved) | (moved & ~has_turned)
        return NewtonHistory(
            newton=newton,
            is_near=newton.is_complete & (coarse <= norm.acceptable),
            is_falling=improved[0],
            has_turned=has_turned,
            records=jnp.minimum(self.records, now),
            anchor=vec.where(progress, norm.x, self.anchor),
            idle=jnp.where(progress, 0, self.idle + 1),
            reach=jnp.maximum(self.reach, norm.reach),
        )


def has_converged(
    model: Model, old: NewtonHistory, new: NewtonHistory, is_last: Array
) -> Array:
    """Whether the Newton step shows that x is in place.

    It must have ‖δ‖ ≤ ∛eps, but that is not enough: along a curved valley such a step
    is one of hundreds. While the model holds, each is far shorter than the last. So δ
    must also be negligible, or be noise: it turns back, δ'δ₋ ≤ 0, and has not shrunk.
    """
    norm, newton, eps = model.norm, new.newton, model.norm.eps
    coarse, fine = norm.coarse(newton.step), norm.fine(newton.step)
    gains_less = ~old.newton.is_complete | (_SHRINKS * newton.gain <= old.newton.gain)
    is_exact = (fine <= norm.negligible) & (gains_less | ~new.is_falling)
    # Further steps for the sake of small unknowns could drift along a null direction.
    is_slight = (coarse <= norm.negligible) & (fine <= eps**0.5)
    is_exact |= old.is_near & gains_less & is_slight
    # The last digits of x are worth a step if they make much of f.
    is_exact &= (coarse <= 2 * eps) | (1000 * newton.gain <= jnp.abs(model.here.value))

    is_noise = old.is_near & new.has_turned & ~new.is_falling
    is_noise &= _SHRINKS * fine >= norm.fine(old.newton.step)
    is_noise &= _SHRINKS**2 * newton.gain >= old.newton.gain
    is_enough = is_noise | (is_last & (coarse <= eps**0.5) & (fine <= norm.acceptable))
    # An unknown that is tiny by nature has tiny steps, but they have a large gain.
    most = vec.either(is_enough, norm.acceptable**2, eps) * model.energy
    return new.is_near & (is_exact | is_enough) & (newton.gain <= most)


def vanishes(norm: ComponentwiseNorm, history: NewtonHistory) -> Array:
    """Whether all of x has shrunk to nothing beside the size that it had."""
    return norm.reach < norm.negligible * norm.eps**0.5 * history.reach


def is_near_zero(model: Model, history: NewtonHistory) -> Array:
    """Whether x has converged where it has too little size to measure a step by."""
    norm, newton, root = model.norm, history.newton, model.norm.eps**0.5
    step = vec.max_abs(newton.step, norm.axis)
    is_gone = vanishes(norm, history) & (step <= 4 * norm.reach)
    # Noise stops x short of that. A slight Newton step that keeps failing is noise,
    # unless it is part of a longer one that matters to f.
    is_slight = norm._replace(reach=1 + 0 * step).coarse(newton.step) <= root
    is_lost = newton.gain <= norm.eps * jnp.abs(model.here.value)
    is_small = jnp.maximum(norm.reach, step) <= root * jnp.where(
        is_lost, 1, history.reach
    )
    return is_gone | (history.is_stuck & is_slight & (newton.is_complete | is_small))
