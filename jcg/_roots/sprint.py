"""The first plain steps towards x = f(x), for as long as they converge quickly.

That is all that most layers need. So this loop does little beside calling f, and leaves
every decision, the verdict too, to the search that follows it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.batching.loops import batched_together, repeat
from jcg._core.results.stopping import Stopping, choose
from jcg._core.vectors import vec
from jcg._core.vectors.space import representable
from jcg._core.vectors.vec import Operator, Vector
from jcg._linear.checking.goal import FALL
from jcg._linear.history import History, empty_history
from jcg._linear.settings import Settings
from jcg._roots import verdict
from jcg._roots.anderson import Image
from jcg._roots.schedule import QUICK

# The rate at which the residual halves within the patience for quick steps.
_RATE = np.float32(2 ** (-1 / QUICK))


class Sprint(NamedTuple):
    """Where the steps have led.

    Attributes:
        norm, length: ‖f(x) - x‖ and ‖x‖ here.
        first, start: The same at x0.
        other_calls: Those of f that made no step.
    """

    here: Image
    norm: Array
    length: Array
    first: Array
    start: Array
    gain: Array
    steps: Array
    other_calls: Array
    history: History | None


class _Stride(NamedTuple):
    """A step stands if its residual is under the `bar`, which falls at the rate."""

    here: Image
    first: Array
    start: Array
    bar: Array
    ratio: Array
    norm: Array
    steps: Array
    calls: Array
    goes_on: Array
    history: History | None


def sprint(f: Operator, x0: Vector, stopping: Stopping, settings: Settings) -> Sprint:
    """The first turn evaluates f at x0.

    Nothing is scaled, so the loop ends before squares underflow or overflow.
    """
    eps, axis, info = settings.eps, settings.axis, jnp.finfo(vec.real_dtype(x0))

    def stride(old: _Stride) -> _Stride:
        x, is_first = representable(old.here.fx, settings.dtypes), old.calls == 0
        new = Image(x, f(x))
        norm, length = map(jnp.sqrt, vec.dots([(new.r, new.r), (x, x)], axis))
        first, start = vec.where(is_first, (norm, length), (old.first, old.start))
        stands = is_first | old.goes_on & (norm <= old.bar)
        steps = old.steps + (stands & ~is_first)

        target = jnp.maximum(stopping.rtol * jnp.maximum(first, start), stopping.atol)
        if stopping.aim is not None:
            aim = jnp.minimum(stopping.aim * length, first / FALL**2)
            target = choose(stopping.aims, jnp.maximum(aim, eps * length), target)
        goes_on = stands & (norm > target) & (steps < stopping.max_steps)
        goes_on &= (info.eps * norm > np.sqrt(info.tiny)) & jnp.isfinite(norm + length)
        return _Stride(
            here=vec.where(stands, new, old.here),
            first=first,
            start=start,
            bar=_RATE * jnp.fmin(old.bar, 2 * norm),
            ratio=jnp.where(stands, norm / old.norm, old.ratio),
            norm=norm,
            steps=steps,
            calls=old.calls + old.goes_on,
            goes_on=goes_on & ~verdict.nears_zero(length, start, eps),
            history=verdict.noted(old.history, settings, stands, steps, x, norm),
        )

    unknown, zero = jnp.full((), jnp.inf, info.dtype), jnp.int32(0)
    begun = [
        Image(x0, x0),
        *5 * [unknown],
        zero,
        zero,
        zero == 0,
        empty_history(settings, x0),
    ]
    last = repeat(lambda s: s.goes_on, stride, batched_together(_Stride._make(begun)))
    norm, length = vec.norms(last.here.r, last.here.x, axis=axis)
    has_moved = last.steps > 0
    first, start = vec.where(has_moved, (last.first, last.start), (norm, length))
    gain = has_moved / (1 - jnp.fmin(last.ratio, _RATE))
    counts = last.steps, last.calls - last.steps, last.history
    return Sprint(last.here, norm, length, first, start, gain, *counts)
