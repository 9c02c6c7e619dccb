"""CG one step at a time, for a loop of your own."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jcg._core import recurrence
from jcg._core.operators.problem import stage_problem
from jcg._core.recurrence import Control, Operators
from jcg._core.results.failure import poison
from jcg._core.results.status import COMPLETED, RUNNING, Status, first_status
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.tracing.staging import Staged
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector


class CGState(eqx.Module):
    """The recurrence between two steps. A pytree whose shapes and dtypes do not change.

    Attributes:
        x: The iterate.
        r: The recurrence's residual, which drifts from b - A x. Nothing is checked
            here, so recompute it before you trust x.
        d: The last direction.
        residual_norm: ‖r‖₂.
        alpha, beta: Those of the last step, as in `History`.
        root_rho: √(r'Mr) for the residual that made `d`. Set it to infinity to restart.
        steps: The number of steps taken.
        status: `MAX_STEPS` while more steps can be taken, `STAGNATED` once r is zero,
            or the status of a breakdown. Steps after those change nothing.
    """

    x: Any
    r: Any
    d: Any
    residual_norm: Array
    alpha: Array
    beta: Array
    root_rho: Array
    steps: Array
    status: Array


def cg_init(A: Any, b: Any, x0: Any = None) -> CGState:
    """The state from which `cg_step` solves A x = b, with arguments as for `cg`."""
    space, b, x0, A, _ = stage_problem(A, b, x0, None)
    zero = vec.zeros_like(b)
    r = b if x0 is None else vec.subtract(b, A(x0))
    norm = vec.norm(jax.lax.stop_gradient(r))
    vectors = map(space.unpack, (x0 or zero, r, zero))
    nothing, never = jnp.zeros_like(norm), jnp.full_like(norm, jnp.inf)
    counters = jnp.int32(0), jnp.int32(Status.MAX_STEPS)
    state = CGState(*vectors, norm, nothing, nothing, never, *counters)  # type: ignore[call-arg]
    return vec.copied(state)


def cg_step(A: Any, state: CGState, *, M: Any = None) -> CGState:
    """Take the step that `cg` would. It is differentiated as ordinary JAX code.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> A = jnp.diag(jnp.array([1.0, 2.0, 4.0]))
        >>> state = jcg.cg_init(A, jnp.ones(3))
        >>> while state.residual_norm > 1e-5:
        ...     state = jcg.cg_step(A, state)
        >>> print(state.x, state.steps)
        [1.   0.5  0.25] 3
    """
    space, r, x, A, M = stage_problem(A, state.r, state.x, M)
    d = space.pack(state.d, "state.d")
    vectors, numbers = _step(A, M, x, r, d, state.root_rho, state.steps, state.status)
    return CGState(*map(space.unpack, vectors), *numbers)


@jax.jit
@usual_promotion()
def _step(
    A: Staged,
    M: Staged | None,
    x: Vector,
    r: Vector,
    d: Vector,
    root_rho: Array,
    steps: Array,
    status: Array,
) -> tuple[tuple[Vector, ...], tuple[Array, ...]]:
    r, unit = vec.normalise(r)
    rr, fresh = vec.dot(r, r), jnp.isinf(root_rho)
    status = first_status(
        (status != Status.MAX_STEPS, status), (rr == 0, Status.STAGNATED)
    )
    rho = jnp.where(fresh, root_rho, jnp.square(jnp.where(fresh, 1, root_rho) / unit))
    d = vec.scale(jnp.where(status == RUNNING, 1 / unit, 0), d)
    state = recurrence.State(vec.zeros_like(r), r, d, rr, rho)
    state, move = recurrence.step(Operators(A, M), state, Control(steps, status))
    x = poison(vec.add(x, unit, state.x), move.status == Status.NONFINITE)
    vectors = x, vec.scale(unit, state.r), vec.scale(unit, state.d)
    return vectors, (
        unit * jnp.sqrt(jax.lax.stop_gradient(state.rr)),
        move.alpha,
        move.line.beta,
        unit * jnp.sqrt(jnp.where(move.taken, state.rho, 1)),
        steps + move.taken,
        # What a solve would report if it were stopped here.
        first_status(
            (move.taken, Status.MAX_STEPS),
            (move.status == COMPLETED, Status.STAGNATED),
            (True, move.status),
        ),
    )
