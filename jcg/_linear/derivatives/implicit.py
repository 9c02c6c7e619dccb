"""Derivatives of a linear solve, by solving again.

For A x = b the tangent solves A dx = db - dA x. Three layers make that hold under
every transformation. Innermost is refinement with its batching rule. Around it,
`as_linear_map` lets JAX transpose it. Outermost, `with_tangent` starts each derivative
solve afresh with no absolute tolerance: the warm start and `atol` belong to b, and
say nothing of the size of a tangent.

A derivative solve has no status to return, so one that fails gives NaN. In reverse mode
its residual is taken with the true adjoint of A, which checks that A is symmetric.
"""

import contextlib
import dataclasses
import functools

import jax
from jax import Array

from jcg._core.batching.members import batched_like
from jcg._core.batching.tiles import tiled
from jcg._core.differentiation.linear_map import (
    as_linear_map,
    as_unsymmetric_map,
    types_of,
    zeros_of,
)
from jcg._core.differentiation.policy import Policy
from jcg._core.differentiation.rules import Rules
from jcg._core.differentiation.tangents import (
    Solved,
    is_constant,
    push_forward,
    with_tangent,
)
from jcg._core.operators.kinds import CANNOT_TRANSPOSE
from jcg._core.results.failure import Outcome, failed
from jcg._core.results.status import Cause, Status
from jcg._core.results.stopping import Stopping, may_hold
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.diagnose import diagnose
from jcg._linear.checking.refine import refine
from jcg._linear.checking.verdict import NEAR, TOLERABLE
from jcg._linear.derivatives.conjugate_residuals import least_residual
from jcg._linear.system import Problem, S, System

# A right-hand side that has been solved for, with its answer.
Known = tuple[Vector, Vector] | None

_solve = jax.jit(tiled(refine))


@functools.partial(jax.jit, static_argnums=0)
def solve_for_values(
    policy: Policy, problem: Problem, rules: Rules
) -> tuple[Vector, Outcome]:
    """The solve itself, with its policy and no derivative."""
    u, outcome = _solve(problem, rules.primal)
    return policy.enforce(u, diagnose(problem, outcome, rules.primal), rules.primal)


def solve_transposably(
    policy: Policy, problem: Problem, rules: Rules
) -> tuple[Vector, Outcome]:
    """The same, as a linear map of the right-hand side."""
    system, extras = problem.system, None

    def solve(rhs: Vector) -> tuple[Vector, Outcome]:
        nonlocal extras
        u, outcome = solve_for_values(policy, problem._replace(rhs=rhs), rules)
        extras = types_of(outcome.extras)
        return u, outcome

    def solve_transposed(rhs: Vector) -> tuple[Vector, Outcome]:
        plain, converged = system.for_derivatives(None), ~rules.primal.fixed
        u, outcome = _solve_cotangent(policy, plain, rules, converged, rhs)
        return u, outcome._replace(extras=zeros_of(extras))

    parts = problem.rhs, solve, solve_transposed
    if system.is_symmetric:
        u, outcome = as_linear_map(system.product, *parts)
    else:
        u, outcome = as_unsymmetric_map(system.A, *parts)
    # JAX batches the outcome under every vmap, even one that the solve takes no part
    # in, such as that of jacfwd.
    return u, batched_like(u, outcome)


def implicit_tangent(
    solved: Solved, change: Problem, applies: Array | None = None
) -> Vector:
    """The tangent of the exact solution, or zero unless the system `applies` to it."""
    problem, u = solved.problem, solved.answer
    _, drift = push_forward(
        lambda p: vec.subtract(p.rhs, p.system.product(u)), problem, change
    )

    def masked(v: Vector) -> Vector:
        return v if applies is None else vec.where(applies, v, vec.zeros_like(v))

    # Both ends are masked, so that neither mode solves where the system does not apply.
    system = problem.system.for_derivatives(solved.outcome.extras.notes)
    load = problem.rhs if is_constant(change.system) else None
    known = (problem.rhs, u) if _may_repeat(problem, system) else None
    du = solve_tangent(solved, system, masked(drift), load=load, known=known)
    return masked(du)


solve_implicitly = with_tangent(solve_transposably, implicit_tangent)


def solve_tangent(
    solved: Solved,
    system: System,
    rhs: Vector,
    *,
    load: Vector | None = None,
    is_symmetric: bool = False,
    known: Known = None,
) -> Vector:
    """A derivative solve, which can itself be transposed and differentiated.

    The caller may know that the matrix is symmetric by construction. If it has no
    tangent, neither has its null space, and a cotangent may leave its range. The caller
    then gives the `load` that was solved for, which is within that range.
    """
    policy, _, rules, _, primal = solved
    converged = (primal.status == Status.CONVERGED) & ~rules.primal.fixed
    args = policy, system, rules, converged
    solve = functools.partial(_solve_derivative, *args)
    if is_symmetric:
        return as_linear_map(system.product, rhs, solve, solve)[0]
    adjoint = functools.partial(_solve_cotangent, *args, load=load, known=known)
    if not system.is_symmetric:
        return as_unsymmetric_map(system.A, rhs, solve, adjoint)[0]
    parts = system.product, rhs, solve, adjoint
    # A higher derivative needs that of the true transpose, if JAX can give it.
    if not system.A.program.vmap_axes:
        with contextlib.suppress(*CANNOT_TRANSPOSE):
            return as_linear_map(*parts, symmetric=False)[0]
    return as_linear_map(*parts)[0]


def _solve_cotangent(
    policy: Policy,
    system: System,
    rules: Rules,
    converged: Array,
    rhs: Vector,
    load: Vector | None = None,
    known: Known = None,
) -> tuple[Vector, Outcome]:
    if policy.for_derivatives != "status" or not system.is_symmetric:
        system = system.transposed(rhs)
    return _solve_derivative(policy, system, rules, converged, rhs, load, known)


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def _solve_derivative(
    policy: Policy,
    system: System,
    rules: Rules,
    converged: Array,
    rhs: Vector,
    load: Vector | None = None,
    known: Known = None,
) -> tuple[Vector, Outcome]:
    """Solve for a derivative of a solve that has `converged` or not."""
    stopping = rules.derivative(converged)
    guess = known and _multiple(*known, rhs, converged & ~stopping.fixed, system)
    system = for_stopping(system, stopping)
    u, outcome = _solve(Problem(system, rhs, guess), stopping)
    policy.announce(outcome)
    if policy.for_derivatives == "status":
        return u, outcome
    checked = policy.checks_derivative(converged, stopping)
    is_right = will_do(system, u, outcome, stopping)
    if system.settings.transposed and system.has_fallback:
        # A stall above rounding is the mark of asymmetry, even if u would do.
        is_short = stopping.aims & ~outcome.extras.is_polished
        is_wanted = checked & (is_short | ~is_right) & ~stopping.fixed
        again, is_mended = _fall_back(system, rhs, load, stopping, is_wanted)
        u, is_right = vec.where(is_mended, again, u), is_right | is_mended
    if system.settings.borrows_M:
        # M serves for M' if it is near to symmetric. If not, it is worse than none.
        bare, is_wanted = dataclasses.replace(system, M=None), checked & ~is_right
        limited = stopping._replace(max_steps=is_wanted * stopping.max_steps)
        again, found = _solve(Problem(bare, rhs, None), limited)
        is_mended = is_wanted & will_do(bare, again, found, limited)
        u, is_right = vec.where(is_mended, again, u), is_right | is_mended
    return policy.enforce_derivative(u, outcome, checked & ~is_right)


def for_stopping(system: S, stopping: Stopping) -> S:
    """The system of a derivative solve, which `will_do` can then judge."""
    if not may_hold(~stopping.aims):
        return system
    settings = dataclasses.replace(system.settings, measures_stalls=True)
    return dataclasses.replace(system, settings=settings)


def will_do(system: System, u: Vector, outcome: Outcome, stopping: Stopping) -> Array:
    """Whether a derivative solve will do.

    A tolerance was chosen with b in mind. If rounding keeps a derivative solve from
    meeting it, that is judged by its error.
    """
    settings, findings = system.settings, outcome.extras
    is_near = outcome.residual_norm <= NEAR * stopping.rtol * findings.size
    is_stalled = (outcome.cause == Cause.ROUNDING) | (
        outcome.cause == Cause.ILL_CONDITIONED
    )
    is_right = ~failed(outcome.status, stopping.fixed) | (~stopping.aims & is_near)
    assert outcome.error is not None
    is_right |= is_stalled & (outcome.error <= TOLERABLE)
    is_right &= system.vouches_for(outcome)
    if settings.linear:
        return is_right
    # The tangent solves with the linear part of an affine A, and this did not.
    zero = vec.zeros_like(u[: len(settings.dtypes)])
    constant = vec.norm(system.A(zero), settings.axis)
    return is_right & ~(constant > settings.eps**0.5 * findings.size)


def _fall_back(
    system: System, g: Vector, b: Vector | None, stopping: Stopping, is_wanted: Array
) -> tuple[Vector, Array]:
    """Solve for a cotangent by conjugate residuals, and say whether that is right."""
    # The null part of x is a linear function of b only for a fixed, symmetric M.
    if system.M is not None and system.method.traits.takes_any_M:
        b = None
    b = b and vec.normalise(b, system.settings.axis)[0]
    aim = stopping.rtol if stopping.aim is None else stopping.aim
    limit, A = is_wanted * stopping.max_steps, system.checked(g)
    return least_residual(A, system.M, g, b, aim, limit, system.settings)


def _may_repeat(problem: Problem, system: System) -> bool:
    """Whether to look for a cotangent that would only make `system` solve for b again.

    That costs a product, which is worth it where the steps are dear. A guess or another
    method could have left null vectors in the answer.
    """
    is_same = problem.x0 is None and system.method is problem.system.method
    is_plain = type(system) is System and system.is_symmetric
    return is_same and is_plain and system.M is not None


def _multiple(b: Vector, x: Vector, g: Vector, wanted: Array, system: System) -> Vector:
    """The answer for g if that is a multiple of b, and otherwise zero.

    The cotangent of b'x, a compliance or a quadratic form, is b itself.
    """
    axis, eps = system.settings.axis, system.settings.eps
    (b, b_unit), (g, g_unit) = (vec.normalise(v, axis) for v in (b, g))
    bb, bg = vec.dots([(b, b), (b, g)], axis)
    rest = vec.add(g, -bg / bb, b)
    is_multiple = wanted & (vec.dot(rest, rest, axis) * bb < eps * bg**2)
    guess = vec.scale(bg / bb * g_unit, vec.divide(x, b_unit))
    return vec.where(is_multiple, guess, vec.zeros_like(x))
