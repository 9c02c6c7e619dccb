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
from jcg._linear.checking.goal import FALL

# The patience of the first plain stretch. An extrapolated one has this many times more.
_PATIENCE = 4
# A round with no progress is the last if it waited so many steps, or for a limit above
# the default, that share of it.
_LONG_WAIT, _SHARE = 50, 2000


class Schedule(NamedTuple):
    """In the loop these numbers are `packed`.

    Attributes:
        waited: The steps since the residual halved, or since the stretch began.
        record: The lowest residual before that, or before this round.
        extrapolates, is_fresh: The kind of the stretch, and whether it begins now.
        refusals: The last steps in a row that did not stand.
        streak: The last plain steps in a row that each lowered a norm of the residual.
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

    def has_waited_long(self, max_steps: Array) -> Array:
        """Whether the round that has just ended did."""
        return _PATIENCE * self.patience / 2 > jnp.maximum(
            max_steps // _SHARE, _LONG_WAIT
        )

    def after(
        self,
        stands: Array,
        has_halved: Array,
        fall: Array,
        lowest: Array,
        nears_zero: Array,
        max_steps: Array,
    ) -> tuple["Schedule", Array]:
        """The schedule after a step, and whether that ends a round with no progress.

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
        # Any slower, and all the steps would not lower the residual by a factor of e.
        pace = 1 / max_steps.astype(lowest.dtype)
        is_idle = (
            lowest >= (1 - jnp.minimum(FALL * pace * waited, 1) / FALL) * self.record
        )
        streak = jnp.where(
            extrapolates, self.streak, (fall < 1 - pace) * (self.streak + 1)
        )
        return Schedule(
            jnp.where(ends_round, 2 * self.patience, self.patience),
            ~is_over * waited,
            jnp.where(ends_round | has_halved, lowest, self.record),
            extrapolates ^ is_over,
            is_over & ~extrapolates,
            (was_refused & extrapolates) * (self.refusals + 1),
            ~ends_round * streak,
            jnp.where(self.tries_zero == 0, nears_zero, jnp.int32(-1)),
        ), ends_round & is_idle & ~self.contracts
