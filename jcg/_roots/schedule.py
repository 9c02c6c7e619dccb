"""When to take plain steps towards a fixed point, and when to extrapolate.

The two kinds come in stretches, and one of each is a *round*. A stretch goes on for as
long as the residual halves within its *patience*, which doubles with each round. Plain
steps come first, since they cost nothing beside f, and no polynomial does better on
eigenvalues that fill a disc.

Extrapolation can be drawn to a local minimum of ‖f(x) - x‖, or out of the domain in
which f contracts. So if it stalls far from a fixed point, the next round resumes the
*pure* sequence x0, f(x0), f(f(x0)), …, and finds what that would have found.

It can also be drawn to a fixed point that plain steps leave, such as a saddle, which
is seldom the one that is wanted. So it may not go against a plain step until it is
*bold*: once the pure sequence has diverged, or a second round has stalled.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# The patience of the first round, and that of its plain steps.
_PATIENCE, QUICK = 16, 4
# A round that stalls is the last if it waited so many steps, or for a limit above the
# default, that share of it.
_LONG_WAIT, _SHARE = 50, 2000
# Plain steps that change the residual steadily may be leaving a local minimum of it,
# and are waited for this many times as long.
_ESCAPE = 32

CAUTIOUS, BOLD, DIVERGED = range(3)


class Step(NamedTuple):
    """What a step has shown.

    Attributes:
        was_refused, has_halved: What it did to the residual.
        trend: 1 if it lowered a norm of the residual, and -1 if it raised them all.
        has_diverged: Whether its rounding is as large as the first.
        is_astray: Whether it falls only slowly, and x is far from right.
        has_stalled: Whether it has hardly fallen since it halved or the round began.
    """

    was_refused: Array
    has_halved: Array
    trend: Array
    has_diverged: Array
    is_astray: Array
    has_stalled: Array


class Ending(NamedTuple):
    """Whether a round has come to nothing, and whether the whole search has."""

    is_idle: Array
    is_hopeless: Array


class Schedule(NamedTuple):
    """In the loop these integers are one array.

    Attributes:
        waited: The steps since the residual halved, or since the stretch began.
        extrapolates, is_fresh: The kind of the stretch, and whether it begins now.
        is_pure: Whether the plain steps of this round continue the pure sequence.
        refusals: The last steps in a row that were refused.
        streak: The sum of the last plain steps in a row that had one trend.
    """

    patience: Any = _PATIENCE
    waited: Any = 0
    mood: Any = CAUTIOUS
    refusals: Any = 0
    streak: Any = 0
    extrapolates: Any = False
    is_fresh: Any = False
    is_pure: Any = True

    @classmethod
    def of(cls, array: Array) -> "Schedule":
        return cls(*array[:5], *(array[5:] > 0))

    @property
    def array(self) -> Array:
        return lax.optimization_barrier(jnp.stack([jnp.int32(n) for n in self]))

    @property
    def plain_patience(self) -> Array:
        return jnp.where(self.patience == _PATIENCE, QUICK, self.patience)

    @property
    def contracts(self) -> Array:
        """Whether plain steps are getting there, though ‖r‖₂ may be above its record.

        Value iteration lowers ‖r‖∞ while it spreads r out, and its adjoint lowers ‖r‖₁
        while it piles r up.
        """
        return 2 * self.streak > self.plain_patience

    @property
    def resumes(self) -> Array:
        """Whether the next step is to take up the pure sequence again."""
        return self.is_fresh & self.is_pure & ~self.extrapolates

    def after(self, step: Step, max_steps: Array) -> tuple["Schedule", Ending]:
        """The schedule after a step, and what that has ended."""
        extrapolates, waited = self.extrapolates, ~step.has_halved * (self.waited + 1)
        ends_round = extrapolates & (waited >= self.patience)
        ends_plain = ~extrapolates & (
            (waited >= self.plain_patience) | step.has_diverged
        )
        streak = step.trend + (step.trend * self.streak > 0) * self.streak

        has_stalled = ends_round & step.has_stalled
        resumes = ends_round & step.is_astray & (self.mood != DIVERGED)
        mood = jnp.maximum(self.mood, has_stalled & (self.patience > _PATIENCE))
        mood = jnp.where(ends_plain & self.is_pure & step.has_diverged, DIVERGED, mood)

        is_idle = has_stalled & ~self.contracts
        wait = jnp.maximum(max_steps // _SHARE, _LONG_WAIT)
        wait = jnp.where(abs(self.streak) > QUICK, _ESCAPE * wait, wait)
        is_hopeless = is_idle & (waited > wait) & (self.is_pure | ~resumes)
        is_over = ends_round | ends_plain
        following = Schedule(
            patience=self.patience << ends_round.astype("int32"),
            waited=~is_over * waited,
            mood=mood,
            refusals=(step.was_refused & extrapolates) * (self.refusals + 1),
            streak=~ends_round * jnp.where(extrapolates, self.streak, streak),
            extrapolates=extrapolates ^ is_over,
            is_fresh=is_over,
            is_pure=jnp.where(ends_round, resumes, self.is_pure),
        )
        return following, Ending(is_idle, is_hopeless)
