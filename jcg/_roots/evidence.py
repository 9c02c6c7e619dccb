"""What the steps towards x = f(x) have shown, and the verdict on it. r is f(x) - x."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.results.status import RUNNING, Status, first_status
from jcg._core.results.stopping import Stopping, choose
from jcg._core.vectors import vec
from jcg._linear.checking.goal import FALL, acceptable
from jcg._linear.checking.verdict import TOLERABLE, rate
from jcg._roots import verdict
from jcg._roots.schedule import Ending


class Sizes(NamedTuple):
    """What the steps have shown. In the loop these numbers are `packed`.

    Attributes:
        norm, length: ‖r‖ and ‖x‖.
        checked, checked_length: The same at the checkpoint.
        lowest, record: The lowest ‖r‖ since then, and before this round.
        cosine: That between the residuals before and after the last plain step.
    """

    norm: Array
    length: Array
    checked: Array
    checked_length: Array
    lowest: Array
    record: Array
    gain: Array
    cosine: Array

    def at_checkpoint(self, condition: Array) -> "Sizes":
        there = self._replace(norm=self.checked, length=self.checked_length)
        return vec.where(condition, there, self)

    def as_checkpoint(self, condition: Array) -> "Sizes":
        norm, length = self.norm, self.length
        new = self._replace(
            checked=norm, checked_length=length, lowest=norm, record=norm
        )
        return vec.where(condition, new, self)

    @property
    def creeps(self) -> Array:
        """Whether plain steps keep their direction, as rounding would not.

        If they do so and make no progress, there is a gain that has not been seen.
        """
        return ~(self.cosine < 1 / 2)

    def is_near(self, eps: float) -> Array:
        return self.norm <= eps**0.5 * self.length

    def is_rounding(self, eps: float) -> Array:
        return self.norm <= FALL * eps * self.length

    def is_settled(self, eps: float) -> Array:
        """Whether a residual that no step lowers can be put down to rounding."""
        return self.is_near(eps) & ~self.creeps | self.is_rounding(eps)

    def is_final(self, eps: float) -> Array:
        """Whether x is too good to be given up, or as good as rounding allows."""
        is_right = self.is_near(eps) & (self.error(eps) <= TOLERABLE)
        return is_right | self.is_rounding(eps)

    def error(self, eps: float) -> Array:
        """No residual is known to be below the rounding of x."""
        norm = jnp.maximum(self.norm, eps / 2 * self.length)
        gain = jnp.maximum(self.gain, np.float32(1 / 2))
        return verdict.relative(gain * norm, self.length)


class Marks(NamedTuple):
    """More numbers that are `packed`.

    Attributes:
        first, start: ‖r‖ and ‖x‖ at the start.
        untried: That ‖x‖ again, until x = 0 has been tried.
        total, peak: ‖r‖₁ and ‖r‖∞ at the last step.
    """

    first: Array
    start: Array
    untried: Array
    total: Any = jnp.nan
    peak: Any = jnp.nan

    @property
    def size(self) -> Array:
        """What `rtol` is relative to."""
        return jnp.maximum(self.first, self.start)


def judge(
    sizes: Sizes,
    marks: Marks,
    is_fresh: Array,
    ending: Ending,
    steps: Array,
    stopping: Stopping,
    eps: float,
) -> Array:
    """The status after a step. If a stretch `is_fresh`, the last has just ended."""
    norm, length, is_settled = sizes.norm, sizes.length, sizes.is_settled(eps)
    passes = is_done = norm <= jnp.maximum(stopping.rtol * marks.size, stopping.atol)
    is_stuck = ending.is_idle & is_settled & sizes.is_final(eps) | ending.is_hopeless
    if stopping.aim is not None:
        # A good guess must be improved on too, or nothing is known of the gain.
        has_fallen = (FALL**2 * norm <= marks.first) | is_fresh & ~sizes.creeps
        is_deep = has_fallen & (norm <= stopping.aim * length)
        error, is_exact = sizes.error(eps), norm <= eps * length
        _, will_do = rate(error, is_deep | is_settled, is_exact, eps)
        is_zero = verdict.is_zero(length, sizes.gain * norm, marks.start, eps)
        is_enough = is_exact | is_deep & (error <= acceptable(eps) / FALL**2)
        is_enough |= will_do & is_fresh & sizes.is_rounding(eps) & ~sizes.creeps
        by_error = will_do | is_stuck & is_zero, is_enough
        passes, is_done = choose(stopping.aims, by_error, (passes, is_done))
    is_over = is_done | is_stuck & ~stopping.fixed
    return first_status(
        (~jnp.isfinite(norm), Status.NONFINITE),
        ((steps < stopping.max_steps) & ~is_over, RUNNING),
        (passes, Status.CONVERGED),
        (is_over, Status.STAGNATED),
        (True, Status.MAX_STEPS),
    )
