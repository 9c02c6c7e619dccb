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
    bar: Array
    ratio: Array
    norm: Array
    steps: Array
    calls: Array
    goes_on: Array
    history: History | None


def sprint(f: Operator, x0: Vector, stopping: Stopping, settings: Settings) -> Sprint:
    eps, axis, zero = settings.eps, settings.axis, jnp.int32(0)
    x0 = representable(x0, settings.dtypes)
    origin = Image(x0, f(x0))
    first, start = vec.norms(origin.r, x0, axis=axis)
    unit = vec.power_of_two(size := jnp.maximum(first, start))

    def has_more_to_do(norm: Array, length: Array, steps: Array) -> Array:
        target = jnp.maximum(stopping.rtol * size, stopping.atol)
        if stopping.aim is not None:
            aim = jnp.minimum(stopping.aim * length, first / FALL**2)
            target = choose(stopping.aims, jnp.maximum(aim, eps * length), target)
        # Far below the unit, squares would underflow.
        is_in_range = ~verdict.nears_zero(length, start, eps) & (norm > eps**2 * size)
        return (norm > target) & is_in_range & (steps < stopping.max_steps)

    def stride(old: _Stride) -> _Stride:
        x = representable(old.here.fx, settings.dtypes)
        new = Image(x, f(x))
        pairs = [2 * (vec.divide(v, unit),) for v in (new.r, x)]
        norm, length = (unit * jnp.sqrt(square) for square in vec.dots(pairs, axis))
        stands = old.goes_on & (norm <= old.bar)
        steps = old.steps + stands
        return _Stride(
            vec.where(stands, new, old.here),
            _RATE * jnp.minimum(old.bar, 2 * norm),
            jnp.where(stands, norm / old.norm, old.ratio),
            norm,
            steps,
            old.calls + old.goes_on,
            stands & has_more_to_do(norm, length, steps),
            verdict.noted(old.history, settings, stands, steps, x, norm),
        )

    history = verdict.noted(
        empty_history(settings, x0), settings, zero == 0, zero, x0, first
    )
    goes_on = has_more_to_do(first, start, zero)
    begun = _Stride(
        origin, 2 * _RATE * first, 0 * first, first, zero, zero + 1, goes_on, history
    )
    last = repeat(lambda stride: stride.goes_on, stride, batched_together(begun))
    norm, length = vec.norms(last.here.r, last.here.x, axis=axis)
    gain = (last.steps > 0) / (1 - jnp.minimum(last.ratio, _RATE))
    counts = last.steps, last.calls - last.steps, last.history
    return Sprint(last.here, norm, length, first, start, gain, *counts)
