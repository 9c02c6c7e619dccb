"""CG within a trust region."""

import dataclasses
import functools
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jcg._core import tree
from jcg._core.derivatives import Policy, Rules
from jcg._core.failure import Outcome, poison
from jcg._core.implicit import differentiated_as, solve_implicitly
from jcg._core.placement import is_traced
from jcg._core.solution import Solution
from jcg._core.status import RUNNING, Cause, Status, first_status
from jcg._core.stopping import Stopping, as_scalar, check_tolerance
from jcg._core.tree import Vector
from jcg._linear import step as recurrence
from jcg._linear.frontend import Options, Request
from jcg._linear.method import ConjugateGradients
from jcg._linear.options import shares_options
from jcg._linear.step import Move, State

# The most steps to the boundary that are differentiated by default.
_REPLAYED_STEPS = 200


class TrustRegionSolution(Solution):
    """The `Solution` of `trust_region_cg`.

    Attributes:
        predicted_decrease: b'x - x'Ax/2, the decrease of the model at `x`.
    """

    predicted_decrease: Array


class _Region(NamedTuple):
    """Where the iterate is, in units of the radius.

    Attributes:
        x, dual_x: The iterate, and M⁻¹ times it. Their product is its squared norm.
        dual_d: M⁻¹ times the direction, which needs no inverse since M⁻¹ M r = r.
        span: The radius, in the units of the current cycle.
        curved: Whether the boundary was reached along negative curvature.
    """

    x: Vector
    dual_x: Vector
    dual_d: Vector
    span: Array
    curved: Array


class Steihaug(ConjugateGradients):
    radius: Array

    def applies(self, outcome: Outcome) -> Array:
        return outcome.status != Status.TRUST_REGION_BOUNDARY

    def first_notes(self, like: Vector) -> _Region:
        zero = tree.zeros_like(like)
        return _Region(zero, zero, zero, jnp.ones_like(self.radius), jnp.bool_(False))

    def open(self, state: State, notes: _Region, unit: Array) -> _Region:
        return notes._replace(span=self.radius / unit)

    def last_notes(self, notes: _Region) -> Array:
        return notes.curved

    def step(self, state: State, notes: _Region) -> tuple[State, Move, _Region]:
        axis = self.settings.axis
        direction = recurrence.turn(self.A, self.M, state, axis)
        d, dual_d = direction.d, tree.add(state.r, direction.beta, notes.dual_d)
        status = recurrence.diagnose(state, direction)
        bounded = jnp.isfinite(notes.span)
        curved = (status == RUNNING) | (status == Status.NEGATIVE_CURVATURE)
        curved &= (state.status == RUNNING) & (direction.curvature <= 0) & bounded
        status = jnp.where(curved, RUNNING, status)
        status = first_status(
            (jnp.isnan(self.radius), Status.NONFINITE), (True, status)
        )
        going = status == RUNNING

        # The positive root of ‖x + reach·d‖ = 1, in a form that does not cancel.
        room = jnp.maximum(1 - tree.dot(notes.x, notes.dual_x, axis), 0)
        xd, dd = tree.dot(notes.x, dual_d, axis), tree.dot(d, dual_d, axis)
        root = jnp.sqrt(jnp.where(going, xd**2 + dd * room, 1))
        reach = recurrence.quotient(room, xd + root, going & (room > 0))
        alpha = recurrence.quotient(direction.rho, direction.curvature, going & ~curved)
        # The span may be zero or infinite, and must then stay out of the derivative.
        to_edge = reach * jnp.where(bounded, notes.span, 0)
        leaves = curved | (going & bounded & (alpha >= to_edge))
        alpha = jnp.where(leaves, to_edge, alpha)

        state, move = recurrence.advance(state, direction, status, alpha)
        status = first_status((leaves, Status.TRUST_REGION_BOUNDARY), (True, status))
        length = recurrence.quotient(alpha, notes.span, going & bounded & ~leaves)
        notes = _Region(
            x=tree.add(notes.x, length, d),
            dual_x=tree.add(notes.dual_x, length, dual_d),
            dual_d=dual_d,
            span=notes.span,
            curved=notes.curved | curved,
        )
        rr = tree.dot(state.r, state.r, axis)
        return state._replace(rr=rr, status=status), move, notes

    def for_derivatives(self, outcome: Outcome | None) -> ConjugateGradients:
        return self.plain()


@shares_options
def trust_region_cg(
    A: Any, b: Any, radius: ArrayLike, **options: Unpack[Options]
) -> TrustRegionSolution:
    """Decrease x'Ax/2 - b'x within ‖x‖ ≤ radius, for a symmetric A of any sign.

    CG runs from zero until it converges, crosses the boundary, or meets a direction of
    negative curvature, which it follows to the boundary. With a preconditioner the
    norm is that of M⁻¹: ‖x‖² = x'M⁻¹x. A step costs that of `cg` and three more inner
    products. The keywords and the stopping rule inside the region are those of `cg`.

    The derivative is that of what is returned. Inside the region it is implicit. On the
    boundary A x = b does not hold, so there the steps are differentiated, in the radius
    and M too. Reverse mode keeps room for min(max_steps, 200) steps for that, and gives
    NaN if more were taken; `Unrolled()` has no such limit.

    Args:
        radius: The radius of the region. It may be traced, or infinite.

    Returns:
        A `TrustRegionSolution`. `TRUST_REGION_BOUNDARY` and `NEGATIVE_CURVATURE` both
        mean that x is on the boundary, and are no failure unless the radius is
        infinite.

    Example:
        >>> import jax.numpy as jnp, jcg
        >>> solution = jcg.trust_region_cg(jnp.eye(2), jnp.array([3.0, 4.0]), 1.0)
        >>> print(solution.x, jcg.Status(solution.status).name)
        [0.6 0.8] TRUST_REGION_BOUNDARY

    Reference:
        Steihaug, The conjugate gradient method and trust regions in large scale
        optimization, SIAM J. Numer. Anal. 20 (1983), 626-637.
    """
    check_tolerance(radius, "radius")
    request = Request.of(
        "jcg.trust_region_cg", A, b, None, options, others=radius, stored=7
    )
    radius = as_scalar(radius, request.space.real_dtype)
    method = Steihaug(*request.method_fields, poison(jnp.asarray(radius), radius < 0))
    limit, bound = request.rules.primal.max_steps, _REPLAYED_STEPS
    bound = bound if is_traced(limit) else min(bound, int(limit))
    x, outcome = request.solve(method, solve=functools.partial(_solve, bound))

    curved = outcome.extras.notes & (outcome.status == Status.TRUST_REGION_BOUNDARY)
    outcome = outcome._replace(
        status=jnp.where(curved, jnp.int32(Status.NEGATIVE_CURVATURE), outcome.status),
        cause=jnp.where(curved, jnp.int32(Cause.CURVED_TO_BOUNDARY), outcome.cause),
    )
    axis = request.settings.axis
    decrease = tree.dot(x, tree.add(request.b, -0.5, request.A(x)), axis)
    return request.solution(TrustRegionSolution, x, outcome, decrease)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(
    bound: int, policy: Policy, method: Steihaug, b: Vector, x0: None, rules: Rules
) -> tuple[Vector, Outcome]:
    """Solve, and add a zero that has the derivative of steps that left the region."""
    x, outcome = solve_implicitly(policy, method, b, x0, rules)
    outside = outcome.status == Status.TRUST_REGION_BOUNDARY
    limit = jnp.where(outside, rules.primal.max_steps, 0)
    stopping = lax.stop_gradient(rules.primal._replace(max_steps=limit))
    settings = dataclasses.replace(method.settings.plain(), linear=True, unrolled=bound)
    too_long = outside & (outcome.steps > _REPLAYED_STEPS)
    inputs = dataclasses.replace(method, settings=settings), b, stopping, too_long
    zero = differentiated_as(_zero, _replay, inputs)[0]
    return tree.add(x, 1, zero), outcome


def _zero(inputs: tuple[Steihaug, Vector, Stopping, Array]) -> tuple[Vector, None]:
    return tree.zeros_like(inputs[1]), None


def _replay(inputs: tuple[Steihaug, Vector, Stopping, Array], _: None) -> Vector:
    method, b, stopping, too_long = inputs
    return poison(method.solve(b, None, stopping)[0], too_long)
