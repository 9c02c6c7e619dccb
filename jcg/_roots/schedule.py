"""When to take plain steps towards a fixed point, and when to extrapolate.

The two kinds come in stretches, and one of each is a *round*. A stretch goes on for as
long as the residual halves within its *patience*. Plain steps come first, since they
cost nothing beside f, and no polynomial does better on eigenvalues that fill a disc.
The patience doubles with each round. So where extrapolation does not help, as when a
local minimum of ‖f(x) - x‖ draws it in, plain steps get the time that they need.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core.vectors import vec

# The patience of the first plain stretch. An extrapolated one has this many times more.
_PATIENCE = 4
# A round with no progress is the last if it waited so many steps, or for a limit above
# the default, that share of it.
_LONG_WAIT, _SHARE = 50, 2000
# Plain steps that raise the residual steadily may be leaving a local minimum of it, and
# are waited for this many times as long.
_ESCAPE = 32


class Ending(NamedTuple):
    """Whether a round has ended with no progress, and whether after a long wait."""

    is_idle: Array
    is_hopeless: Array


class Schedule(NamedTuple):
    """In the loop these numbers are `packed`.

    Attributes:
        waited: The steps since the residual halved, or since the stretch began.
        record: The lowest residual before that, or before this round.
        extrapolates, is_fresh: The kind of the stretch, and whether it begins now.
        refusals: The last steps in a row that did not stand.
        streak: The last plain steps in a row that each lowered a norm of the residual,
            or minus the number that each raised both.
        tries_zero: 1 if the next x is to be zero, and -1 once that has been tried.
    """

    patience: Any = _PATIENCE
    waited: Any = 0
    record: Any = vec.INFINITY
    extrapolates: Any = False
    is_fresh: Any = False
    refusals: Any = 0
    streak: Any = 0
    tries_zero: Any = 0

    @property
    def contracts(self) -> Array:
        """Whether plain steps are getting there, though ‖r‖₂ may be above its record.

        Those of value iteration lower ‖r‖∞ while they spread r over all the states.
        """
        return 2 * self.streak > self.patience

    def after(
        self,
        stands: Array,
        has_halved: Array,
        fall: Array,
        lowest: Array,
        nears_zero: Array,
        max_steps: Array,
    ) -> tuple["Schedule", Ending]:
        """The schedule after a step, and what that has ended.

        The step multiplied some norm of the residual by `fall`.
        """
        extrapolates, waited = self.extrapolates > 0, ~has_halved * (self.waited + 1)
        was_refused = ~stands & (self.tries_zero <= 0)
        is_over = jnp.where(
            extrapolates,
            waited >= _PATIENCE * self.patience,
            (waited >= self.patience) | was_refused,
        )
        ends_round = is_over & extrapolates

        # Any slower, and all the steps would not change the residual by a factor of e.
        pace = 1 / max_steps.astype(lowest.dtype)
        falls = (fall < 1 - pace) * (self.streak.clip(min=0) + 1)
        rises = (fall > 1 + pace) * stands * (self.streak.clip(max=0) - 1)
        streak = jnp.where(extrapolates, self.streak, falls + rises)
        is_idle = lowest >= (1 - pace * waited) * self.record
        is_idle &= ends_round & ~self.contracts
        wait = jnp.maximum(max_steps // _SHARE, _LONG_WAIT)
        wait *= jnp.where(-2 * self.streak > self.patience, jnp.int32(_ESCAPE), 1)
        return Schedule(
            jnp.where(ends_round, 2 * self.patience, self.patience),
            ~is_over * waited,
            jnp.where(ends_round | has_halved, lowest, self.record),
            extrapolates ^ is_over,
            is_over & ~extrapolates,
            (was_refused & extrapolates) * (self.refusals + 1),
            ~ends_round * streak,
            jnp.where(self.tries_zero == 0, nears_zero, jnp.int32(-1)),
        ), Ending(is_idle, is_idle & (waited > wait))
