"""Products with the square root of A, as sums of shifted solves.

With x_j = (A + s_j)⁻¹ b, the sum Σ w_j x_j is A^-½ b, and A times it is A^½ b. A
residual r_j puts an error of at most w_j ‖r_j‖ / (lowest + s_j) into the first, and of
w_j ‖r_j‖ highest / (highest + s_j) into the second. So the recomputed residuals bound
the error of the answer.
"""

from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.results.failure import Outcome, poison
from jcg._core.results.solution import Solution
from jcg._core.results.status import Cause, Status, first_cause, first_status
from jcg._core.results.stopping import Stopping, choose
from jcg._core.tracing.placement import mesh_of
from jcg._core.vectors import blocks, vec
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.goal import acceptable
from jcg._linear.many.quadrature import inverse_root
from jcg._linear.many.spectrum import Ends, find_ends
from jcg._linear.many.team import gathered, solve_as_team
from jcg._linear.methods.cg import Standard
from jcg._linear.methods.shifted import shifted
from jcg._linear.options import Options, shares_options
from jcg._linear.request import Request
from jcg._linear.system import Problem, System, Task

# The terms for each precision. They reach its aim up to κ = 1e5 and 1e7.
_TERMS = {32: 12, 64: 24}
# The ends are Ritz values, which lie within the spectrum by less than this factor.
_MARGIN = 1.5


class _Term(NamedTuple):
    """One term of the sum. A residual of 1 puts an error of `gain` into the answer."""

    shift: Array
    weight: Array
    gain: Array


class _Root(NamedTuple):
    """What the terms share.

    Attributes:
        error: The relative error of the rule.
        size: The norm of the answer over that of b, or a lower bound on it.
        is_inverse: Whether it is only a bound.
    """

    ends: Ends
    error: Array
    size: Array
    is_inverse: Array


class _Summand(System):
    """The system of one term, whose outcome is that of the whole sum."""

    term: _Term
    root: _Root

    def pose(self, b: Vector, x0: Vector | None, stopping: Stopping) -> Task:
        # With m terms, each has gain_j ‖r_j‖ ≤ tolerance / 2m.
        share = 1 / (2 * len(gathered(self.term.gain)) * self.term.gain)
        factor = jnp.minimum(self.root.size * share, 1)
        own = stopping._replace(
            rtol=factor * stopping.rtol,
            atol=share * stopping.atol,
            aim=None if stopping.aim is None else factor * stopping.aim,
        )

        def complete(x: Vector, outcome: Outcome) -> tuple[Vector, Outcome]:
            whole = self._judged(*lax.stop_gradient((b, x, outcome)), stopping)
            return poison(x, whole.status == Status.NONFINITE), whole

        return super().pose(b, x0, own)._replace(complete=complete)

    def _judged(
        self, b: Vector, x: Vector, own: Outcome, stopping: Stopping
    ) -> Outcome:
        (ends, error, size, is_inverse), axis = self.root, self.settings.axis
        total = blocks.combine(gathered(self.term.weight), gathered(x))
        size = jnp.where(is_inverse, vec.norm(total, axis), size * vec.norm(b, axis))
        bound = gathered(self.term.gain * own.residual_norm).sum() + error * size
        passes = bound <= jnp.maximum(stopping.rtol * size, stopping.atol)
        # Σ gain_j ‖r_j‖ is loose if r_j is rounding, so try Σ w_j ‖x_j - x_j*‖ too.
        assert own.error is not None
        errors = gathered(self.term.weight * own.error * vec.norm(x, axis))
        measured = jnp.where(is_inverse, errors.sum() / size + error, vec.INFINITY)
        error = jnp.where(bound == 0, 0, bound / size)
        error = choose(stopping.aims, jnp.fmin(error, measured), error)
        is_deep = gathered(own.extras.is_deep).all()
        passes |= stopping.aims & is_deep & (error <= acceptable(self.settings.eps))

        statuses, steps, causes = gathered((own.status, own.steps, own.cause))
        worst = jnp.argmax(statuses)
        is_unfit = (statuses > Status.STAGNATED).any()
        is_unfit |= (causes == Cause.DIVERGED).any()
        is_blind = (ends.status != Status.CONVERGED) & (vec.max_abs(b, axis) > 0)
        status = first_status(
            (ends.status > Status.STAGNATED, jnp.maximum(ends.status, statuses[worst])),
            (is_unfit, statuses[worst]),
            (is_blind & (statuses[worst] == Status.MAX_STEPS), Status.MAX_STEPS),
            (is_blind, ends.status),
            (passes, Status.CONVERGED),
            (statuses[worst] == Status.CONVERGED, Status.STAGNATED),
            (True, statuses[worst]),
        )
        cause = first_cause(
            (status > Status.STAGNATED, Cause.UNKNOWN),
            (is_unfit, causes.max()),
            (stopping.fixed & (status == Status.MAX_STEPS), Cause.BUDGET),
            (is_blind, Cause.NO_SPECTRUM),
            (status == Status.STAGNATED, Cause.ROUNDING),
        )
        return Outcome(status, steps.max(), bound, cause, own.extras, error)

    def for_derivatives(self, notes: Any) -> Any:
        plain = System(self.A, self.M, self.method, self.settings)
        return plain.for_derivatives(notes)


@shares_options
def sqrt_product(
    A: Any, b: Any, *, inverse: bool = False, **options: Unpack[Options]
) -> Solution:
    """Multiply b by the symmetric square root of A, or by its inverse.

    For white noise b, the first is a sample with covariance A. The second whitens one.
    A must be symmetric positive definite. One solve finds the ends of its spectrum, and
    a `shifted_cg` with 12 shifts in float32, or 24 in float64, gives the answer.

    Here `residual_norm` is a bound on the error in x, made of recomputed residuals. The
    status is `CONVERGED` if it is at most max(rtol·‖x‖₂, atol), or with no tolerance,
    if `error` is at most ∛eps. If A is singular, or the lower end of its spectrum is
    out of reach, the status and message say so.

    Args:
        A: As for `cg`.
        b: The vector to multiply.
        inverse: Whether to give A^-½ b, and not A^½ b.
        **options: As for `cg`, but there can be no `M`. `max_steps` limits each of the
            two solves. `steps` and `history` are those of the second.

    Returns:
        A `Solution`. x has derivatives in A and b, which take a solve for each shift.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> A, b = jnp.diag(jnp.array([4.0, 25.0])), jnp.ones(2)
        >>> print(jcg.sqrt_product(A, b).x.round(4))
        [2. 5.]
        >>> print(f"{jcg.sqrt_product(A, b, inverse=True).x[1]:.4f}")
        0.2000

    Reference:
        Pleiss, Jankowiak, Eriksson, Damle and Gardner, Fast matrix square roots with
        applications to Gaussian processes and Bayesian optimization, NeurIPS 2020.
    """
    if options["M"] is not None:
        raise ValueError(
            "sqrt_product takes no M, since a preconditioner would change which root "
            "of A is applied. Leave it out."
        )
    if not isinstance(inverse, bool):
        raise TypeError(f"inverse must be True or False; got {inverse!r}.")
    request = Request.of("jcg.sqrt_product", A, b, None, options, stored=6)
    problem = request.problem(Standard())
    with mesh_of(problem):
        count = _TERMS[jnp.finfo(request.space.real_dtype).bits]
        limit = request.rules.primal.max_steps
        root, terms = _plan(*lax.stop_gradient((problem, limit)), inverse, count)

        def pose(shared: tuple[Problem, _Root], term: _Term) -> Problem:
            problem, root = shared
            one = shifted(request, problem.system, term.shift)
            system = _Summand(one.A, None, one.method, one.settings, term, root)
            return problem._replace(system=system)

        X, outcome = solve_as_team(request, pose, (problem, root), terms, is_one=True)
        x = blocks.combine(terms.weight, X)
        if not inverse:
            x = request.A(x)
        if not inverse and request.settings.unrolled is None:
            # A x_j is also b - s_j x_j. The derivative of that form has no terms that
            # cancel, and so does not magnify the error of its solves.
            shifted_sum = blocks.combine(terms.weight * terms.shift, X)
            same = vec.subtract(vec.scale(terms.weight.sum(), request.b), shifted_sum)
            x = _with_derivative_of(same, x)
        return request.solution(Solution, x, outcome)


@jax.custom_jvp
def _with_derivative_of(same: Vector, x: Vector) -> Vector:
    return x


_with_derivative_of.defjvp(lambda xs, dxs: (_with_derivative_of(*xs), dxs[0]))


@jax.jit(static_argnums=(2, 3))
def _plan(
    problem: Problem, max_steps: Array, inverse: bool, count: int
) -> tuple[_Root, _Term]:
    system, axis = problem.system, problem.system.settings.axis
    ends = find_ends(system, problem.rhs, max_steps)
    highest = _MARGIN * jnp.where(ends.highest > 0, ends.highest, 1)
    lowest = jnp.fmax(ends.lowest, system.settings.eps * highest / 4)
    shifts, weights, error = inverse_root(lowest / _MARGIN, highest, count)

    # ‖A^½ b‖² is b'Ab, and ‖A^½ b‖ ‖A^-½ b‖ is at least b'b.
    b, _ = vec.normalise(problem.rhs, axis)
    bAb, bb = vec.dots([(b, system.A(b)), (b, b)], axis)
    size = jnp.sqrt(jnp.where(bAb > 0, bAb / bb, highest))
    if inverse:
        size, gains = 1 / size, weights / (lowest + shifts)
    else:
        gains = weights / (1 + shifts / highest)
    return _Root(ends, error, size, jnp.bool_(inverse)), _Term(shifts, weights, gains)
