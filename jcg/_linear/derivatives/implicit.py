"""Derivatives of a linear solve, by solving again.

For A x = b the tangent solves A dx = db - dA x. Three layers make that hold under
every transformation. Innermost is the checking loop with its batching rule. Around it,
`as_linear_map` lets JAX transpose it. Outermost, `with_tangent` starts each derivative
solve afresh with no absolute tolerance: the warm start and `atol` belong to b, and
say nothing of the size of a tangent.

A derivative solve has no status to return, so one that fails gives NaN. In reverse mode
its residual is taken with the true adjoint of A, which checks that A is symmetric.
"""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jcg._core.batching.members import batched_like
from jcg._core.batching.tiles import tiled
from jcg._core.differentiation.linear_map import as_linear_map
from jcg._core.differentiation.policy import Policy
from jcg._core.differentiation.rules import Rules
from jcg._core.differentiation.tangents import (
    Solved,
    is_constant,
    push_forward,
    with_tangent,
)
from jcg._core.results.failure import Outcome
from jcg._core.results.status import Status
from jcg._core.tracing.placement import explicit_sharding
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.loop import converge
from jcg._linear.derivatives.audit import audit
from jcg._linear.system import Problem, System

# A right-hand side that has been solved for, with its answer.
Known = tuple[Vector, Vector] | None

_solve = jax.jit(tiled(converge))


@functools.partial(jax.jit, static_argnums=0)
def solve_for_values(
    policy: Policy, problem: Problem, rules: Rules
) -> tuple[Vector, Outcome]:
    """The solve itself, with its policy and no derivative."""
    u, outcome = _solve(problem, rules.primal)
    return policy.enforce(u, outcome, rules.primal)


def solve_transposably(
    policy: Policy, problem: Problem, rules: Rules
) -> tuple[Vector, Outcome]:
    """The same, as a linear map of the right-hand side."""
    # JAX needs the transposed solve to return an outcome like that of the solve.
    system, extras = problem.system, None

    def solve(rhs: Vector) -> tuple[Vector, Outcome]:
        nonlocal extras
        u, outcome = solve_for_values(policy, problem._replace(rhs=rhs), rules)
        extras = jax.tree.map(_shape_of, outcome.extras)
        return u, outcome

    def solve_transposed(rhs: Vector) -> tuple[Vector, Outcome]:
        plain, converged = system.for_derivatives(None), ~rules.primal.fixed
        u, outcome = _solve_cotangent(policy, False, plain, rules, converged, rhs)
        return u, outcome._replace(extras=jax.tree.map(_zeros, extras))

    u, outcome = as_linear_map(system.product, problem.rhs, solve, solve_transposed)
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
    fixed = is_constant(change.system)
    known = (problem.rhs, u) if _may_repeat(problem, system) else None
    du = solve_tangent(solved, system, masked(drift), is_fixed=fixed, known=known)
    return masked(du)


solve_implicitly = with_tangent(solve_transposably, implicit_tangent)


def solve_tangent(
    solved: Solved,
    system: System,
    rhs: Vector,
    *,
    is_fixed: bool = False,
    is_symmetric: bool = False,
    known: Known = None,
) -> Vector:
    """A derivative solve, which can itself be transposed and differentiated.

    The caller may know that the matrix has no tangent, or is symmetric by construction.
    """
    policy, _, rules, _, primal = solved
    converged = (primal.status == Status.CONVERGED) & ~rules.primal.fixed
    args = policy, is_fixed, system, rules, converged
    solve = functools.partial(_solve_derivative, *args)
    if is_symmetric:
        return as_linear_map(system.product, rhs, solve, solve)[0]
    adjoint = functools.partial(_solve_cotangent, *args, known=known)
    parts = system.product, rhs, solve, adjoint
    # A higher derivative needs that of the true transpose, if JAX can give it. It has
    # no one error for a product that it cannot transpose.
    if not system.A.program.vmap_axes:
        with contextlib.suppress(Exception):
            return as_linear_map(*parts, symmetric=False)[0]
    return as_linear_map(*parts)[0]


def _solve_cotangent(
    policy: Policy, is_fixed: bool, system: System, *args: Any, known: Known = None
) -> tuple[Vector, Outcome]:
    if policy.for_derivatives != "status":
        system = system.transposed()
    return _solve_derivative(policy, is_fixed, system, *args, known)


@functools.partial(jax.jit, static_argnums=(0, 1))
@usual_promotion()
def _solve_derivative(
    policy: Policy,
    is_fixed: bool,
    system: System,
    rules: Rules,
    converged: Array,
    rhs: Vector,
    known: Known = None,
) -> tuple[Vector, Outcome]:
    """Solve for a derivative of a solve that has `converged` or not."""
    stopping = rules.derivative(converged)
    guess = known and _multiple(*known, rhs, converged & ~stopping.fixed, system)
    problem = Problem(system, rhs, guess)
    u, outcome = _solve(problem, stopping)
    policy.announce(outcome)
    if policy.for_derivatives == "status":
        return u, outcome
    checked = converged & ~stopping.fixed | (policy.for_derivatives is not None)
    u, accurate = audit(problem, u, outcome, stopping, checked, is_fixed)
    return policy.enforce_derivative(u, outcome, checked & ~accurate)


def _may_repeat(problem: Problem, system: System) -> bool:
    """Whether to look for a cotangent that would only make `system` solve for b again.

    That costs a product, which is worth it where the steps are dear. A guess or another
    method could have left null vectors in the answer.
    """
    is_same = problem.x0 is None and system.method is problem.system.method
    return is_same and type(system) is System and system.M is not None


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


def _shape_of(x: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=explicit_sharding(x))


def _zeros(like: jax.ShapeDtypeStruct) -> Array:
    return jnp.zeros(like.shape, like.dtype, out_sharding=like.sharding)
