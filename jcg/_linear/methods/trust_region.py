"""CG within a trust region."""

import functools
from typing import Any, NamedTuple, Unpack, cast

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jcg._core import recurrence
from jcg._core.arguments import as_scalar, check_tolerance
from jcg._core.batching.loops import repeat
from jcg._core.differentiation.tangents import Solved, push_forward, with_tangent
from jcg._core.recurrence import Control, Move, Operators, State
from jcg._core.results.failure import poison
from jcg._core.results.solution import Solution
from jcg._core.results.status import COMPLETED, RUNNING, Cause, Status, first_status
from jcg._core.tracing.placement import is_traced
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.derivatives.implicit import implicit_tangent, solve_transposably
from jcg._linear.method import Iterate, Method, Restart
from jcg._linear.methods.cg import Standard
from jcg._linear.options import Options, shares_options
from jcg._linear.request import Request
from jcg._linear.system import Problem

# The most steps to the boundary that are differentiated by default.
_REPLAYED_STEPS = 200


class TrustRegionSolution(Solution):
    """The `Solution` of `trust_region_cg`.

    Attributes:
        predicted_decrease: b'x - x'Ax/2, the decrease of the model at `x`.
    """

    predicted_decrease: Array


class _Place(NamedTuple):
    """Where the whole solve is, in units of the radius.

    Attributes:
        x, dual_x: The iterate, and M⁻¹ times it. Their product is its squared norm.
        curved: Whether the boundary was reached along negative curvature.
    """

    x: Vector
    dual_x: Vector
    curved: Array


class _Bounded(NamedTuple):
    """CG within the region.

    Attributes:
        dual_d: M⁻¹ times the direction, which needs no inverse since M⁻¹ M r = r.
        span: The radius, in the units of this cycle.
    """

    cg: State
    place: _Place
    dual_d: Vector
    span: Array


class Steihaug(Method):
    """At most `replayed` steps to the boundary have a derivative."""

    radius: Array
    replayed: int = eqx.field(static=True)

    def prepare(self, operators: Operators, like: Vector) -> tuple[Method, _Place]:
        return self, _Place(
            vec.zeros_like(like), vec.zeros_like(like), jnp.bool_(False)
        )

    def start(self, operators: Operators, restart: Restart) -> _Bounded:
        cg = recurrence.start(restart.r, restart.rr)
        return _Bounded(cg, restart.kept, cg.d, self.radius / restart.unit)

    def step(
        self, operators: Operators, state: _Bounded, control: Control
    ) -> tuple[_Bounded, Move]:
        (cg, place, _, span), axis = state, operators.axis
        line = recurrence.next_direction(operators, cg, control)
        d, dual_d = line.d, vec.add(cg.r, line.beta, state.dual_d)
        status, bounded = recurrence.diagnose(cg.rr, line, control), jnp.isfinite(span)
        curved = (status == RUNNING) | (status == Status.NEGATIVE_CURVATURE)
        curved &= control.is_running & (line.curvature <= 0) & bounded
        status = first_status(
            (jnp.isnan(self.radius), Status.NONFINITE), (~curved, status)
        )
        going = status == RUNNING

        # The positive root of ‖x + reach·d‖ = 1, in a form that does not cancel.
        room = jnp.maximum(1 - vec.dot(place.x, place.dual_x, axis), 0)
        xd, dd = vec.dot(place.x, dual_d, axis), vec.dot(d, dual_d, axis)
        root = jnp.sqrt(jnp.where(going, xd**2 + dd * room, 1))
        reach = recurrence.quotient(room, xd + root, going & (room > 0))
        alpha = recurrence.quotient(line.rho, line.curvature, going & ~curved)
        # The span may be zero or infinite, and must then stay out of the derivative.
        to_edge = reach * jnp.where(bounded, span, 0)
        leaves = curved | (going & bounded & (alpha >= to_edge))
        alpha = jnp.where(leaves, to_edge, alpha)

        cg, move = recurrence.advance(operators, cg, line, status, alpha)
        status = first_status((leaves, Status.TRUST_REGION_BOUNDARY), (True, status))
        length = recurrence.quotient(alpha, span, going & bounded & ~leaves)
        x, dual_x = vec.add(place.x, length, d), vec.add(place.dual_x, length, dual_d)
        place = _Place(x, dual_x, place.curved | curved)
        return _Bounded(cg, place, dual_d, span), move._replace(status=status)

    def read(self, state: _Bounded) -> Iterate:
        return Iterate(state.cg.x, state.cg.rr, state.cg.r, state.place)

    def finish(
        self, operators: Operators, kept: _Place, x: Vector, is_sound: Array
    ) -> Array:
        return kept.curved

    def for_derivatives(self, notes: Any) -> Method:
        return Standard()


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

    Examples:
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
    limit = request.rules.primal.max_steps
    replayed = _REPLAYED_STEPS if is_traced(limit) else min(_REPLAYED_STEPS, int(limit))
    method = Steihaug(poison(jnp.asarray(radius), radius < 0), replayed)
    x, outcome = request.solve(method, _solve)

    curved = outcome.extras.notes & (outcome.status == Status.TRUST_REGION_BOUNDARY)
    outcome = outcome._replace(
        status=jnp.where(curved, jnp.int32(Status.NEGATIVE_CURVATURE), outcome.status),
        cause=jnp.where(curved, jnp.int32(Cause.CURVED_TO_BOUNDARY), outcome.cause),
    )
    axis = request.settings.axis
    decrease = vec.dot(x, vec.add(request.b, -0.5, request.A(x)), axis)
    return request.solution(TrustRegionSolution, x, outcome, decrease)


def _tangent(solved: Solved, change: Problem) -> Vector:
    """That of the exact solution inside the region, and else that of the steps."""
    outside = solved.outcome.status == Status.TRUST_REGION_BOUNDARY
    steps = jnp.where(outside, solved.rules.primal.max_steps, 0)
    (x, has_left), (dx, _) = push_forward(
        functools.partial(_replay, steps), solved.problem, change
    )
    # The replay can miss a boundary that x has only just reached, and no other.
    settings, answer = solved.problem.system.settings, solved.answer
    gap, size = (
        vec.norm(lax.stop_gradient(v), settings.axis)
        for v in (vec.subtract(x, answer), answer)
    )
    is_other = ~has_left & ~(gap <= settings.eps**0.5 * size)
    dx = poison(dx, outside & (is_other | (solved.outcome.steps > _REPLAYED_STEPS)))
    return vec.add(implicit_tangent(solved, change, applies=~outside), 1, dx)


def _replay(max_steps: Array, problem: Problem) -> tuple[Vector, Array]:
    """Step again, in a loop that has a derivative. Say if that reached the boundary."""
    method, operators = cast(Steihaug, problem.system.method), problem.system.operators
    r, unit = vec.normalise(problem.rhs, operators.axis)
    rr, (_, place) = vec.dot(r, r, operators.axis), method.prepare(operators, r)
    state = method.start(operators, Restart(r, rr, place.x, unit, place))

    def step(carry: tuple[_Bounded, Control]) -> tuple[_Bounded, Control]:
        state, move = method.step(operators, *carry)
        return state, stopped(state, carry[1].after(move))

    def stopped(state: _Bounded, control: Control) -> Control:
        is_done = (control.steps >= max_steps) | (
            state.cg.rr <= jnp.finfo(rr.dtype).eps ** 4
        )
        return control._replace(
            status=jnp.where(control.is_running & is_done, COMPLETED, control.status)
        )

    start = state, stopped(state, Control.new())
    state, control = repeat(lambda c: c[1].is_running, step, start, method.replayed)
    return vec.scale(unit, state.cg.x), control.status == Status.TRUST_REGION_BOUNDARY


_solve = with_tangent(solve_transposably, _tangent)
