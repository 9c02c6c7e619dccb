"""The ends of the spectrum of A, from CG on a right-hand side with no structure.

The residual keeps its part along any eigenvector that is well below the least Ritz
value. So once it is much smaller than such a part would be, none has been missed. The
loop takes a step at each pass, and ends at `max_steps`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core import recurrence
from jcg._core.batching.loops import repeat
from jcg._core.batching.tiles import tiled
from jcg._core.recurrence import Control, Operators, State
from jcg._core.results.status import Status, first_status
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.many.pivots import Pivots
from jcg._linear.system import System

# The ‖r‖ to reach. At the start |q'r| is about 1 for each unit eigenvector q.
_THOROUGH = 1e-3
# The ratio between one candidate for the lower end and the next.
_SPACING = 2**0.5
# The upper end is found in this many steps, so they are taken whatever the limit.
_FEWEST_STEPS = 16


class Ends(NamedTuple):
    """Bounds on the eigenvalues, of which the lower is zero unless it was found."""

    lowest: Array
    highest: Array
    status: Array


class _Enclosure(NamedTuple):
    """`below` says which of the negative shifts leave T definite."""

    cg: State
    control: Control
    pivots: Pivots
    below: Array
    highest: Array


@jax.jit
@tiled
def find_ends(system: System, like: Vector, max_steps: Array) -> Ends:
    axis, eps = system.settings.axis, system.settings.eps
    key = vec.private_key(0 if axis is None else lax.axis_index(axis))
    probe, one = vec.random_like(key, like), jnp.ones((), vec.real_dtype(like))
    exponents = np.arange(0.5, -math.log(eps / 4, _SPACING))
    candidates = jnp.asarray(_SPACING**-exponents, one.dtype)

    def step(old: _Enclosure) -> _Enclosure:
        cg, move = recurrence.step(Operators(system.A, axis=axis), old.cg, old.control)
        control, line = old.control.after(move), move.line
        first = old.pivots._replace(unit=line.curvature / line.rho)
        pivots = vec.where(old.control.steps == 0, first, old.pivots.after(line))
        # Gershgorin's bound for row k of T: T[k, k] + |T[k, k - 1]| + |T[k, k + 1]|.
        back, on = jnp.sqrt(line.beta), jnp.sqrt(cg.rr / line.rho)
        reach = pivots.plain * (1 + on) + old.pivots.plain * back * (1 + back)
        seen = pivots, old.below & (pivots.pivots > 0), jnp.maximum(old.highest, reach)
        pivots, below, highest = vec.where(move.taken, seen, old[2:])
        status = first_status(
            (~control.is_running, control.status),
            ((candidates * below).max() <= eps * highest / 4, Status.STAGNATED),
            (cg.rr <= _THOROUGH**2, Status.CONVERGED),
            (control.steps >= jnp.maximum(max_steps, _FEWEST_STEPS), Status.MAX_STEPS),
        )
        return _Enclosure(cg, control._replace(status=status), pivots, below, highest)

    cg = recurrence.start(probe, vec.dot(probe, probe, axis))
    search = _Enclosure(
        cg, Control.new(), Pivots.first(one, -candidates), candidates > 0, one
    )
    _, control, pivots, below, highest = repeat(
        lambda s: s.control.is_running, step, search
    )

    lowest = (control.status == Status.CONVERGED) * (candidates * below).max()
    return Ends(pivots.unit * lowest, pivots.unit * highest, control.status)
