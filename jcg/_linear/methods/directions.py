"""Minimising along given directions, made conjugate or not."""

import dataclasses
import functools
from typing import Any, NamedTuple, Unpack, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core import recurrence
from jcg._core.differentiation.rules import Rules
from jcg._core.differentiation.tangents import Solved, push_forward, with_tangent
from jcg._core.recurrence import Control, Line, Move, Operators, State
from jcg._core.results.failure import poison
from jcg._core.results.solution import Solution
from jcg._core.results.status import RUNNING, Status, first_status
from jcg._core.results.stopping import Stopping
from jcg._core.tracing.placement import check_axis, vary, varying_axes
from jcg._core.vectors import blocks, vec
from jcg._core.vectors.blocks import Block, Conjugate, as_columns
from jcg._core.vectors.space import Space
from jcg._core.vectors.vec import Vector
from jcg._linear.derivatives.implicit import solve_transposably
from jcg._linear.method import Iterate, Method, Restart, Traits
from jcg._linear.methods.steepest import DEFAULT_STEPS
from jcg._linear.options import Options, shares_options
from jcg._linear.request import Request
from jcg._linear.subspaces.gram_schmidt import (
    conjugated,
    extended,
    pack_columns,
    without_null,
)
from jcg._linear.system import Problem


class _Sweep(NamedTuple):
    """The iterate, and the conjugate basis made in this sweep if there is one."""

    cg: State
    basis: Conjugate | None


class Sweeps(Method):
    """Exact steps along each of the directions in turn, and then again.

    Attributes:
        by_steps: Whether the derivative is for the directions taken, and not for all.
    """

    directions: Block
    conjugate: bool = eqx.field(static=True)
    by_steps: bool = eqx.field(static=True)

    @property
    def traits(self) -> Traits:
        return Traits(keeps_guess=True)

    def prepare(self, operators: Operators, like: Vector) -> tuple[Method, Any]:
        blank = vec.zeros_like(self.directions)
        return self, Conjugate(blank, blank) if self.conjugate else None

    def start(self, operators: Operators, restart: Restart) -> _Sweep:
        return _Sweep(recurrence.start(restart.r, restart.rr), restart.kept)

    def step(
        self, operators: Operators, state: _Sweep, control: Control
    ) -> tuple[_Sweep, Move]:
        (cg, basis), axis = state, operators.axis
        index = control.steps % len(self.directions[0])
        d, _ = vec.normalise([part[index] for part in self.directions], axis)
        useful = vec.max_abs(d, axis) != 0
        if basis is not None:
            basis = vec.where(index == 0, jax.tree.map(jnp.zeros_like, basis), basis)
            d, useful = conjugated(basis, d, axis)
        slope = blocks.inner(blocks.single(d), cg.r, axis)[0]
        if jnp.iscomplexobj(slope):
            # d ← d (d'r) / |d'r|, so that the step d'r / d'Ad is real.
            turn = jnp.where(slope == 0, 1, slope)
            d, slope = vec.scale(turn / abs(turn), d), slope * abs(turn) / turn
        Ad = operators.A(d)
        curvature = vec.dot(d, Ad, axis)
        # Skip d if d'Ad = d'r = 0, as for a masked unknown.
        useful &= (curvature != 0) | (slope != 0)
        status = first_status(
            (~control.is_running, control.status),
            (~jnp.isfinite(curvature + slope.real), Status.NONFINITE),
            (useful & (curvature <= 0), Status.NEGATIVE_CURVATURE),
        )
        useful &= status == RUNNING
        # With d'd for ρ and no β, the curvature over ρ is a Rayleigh quotient of A.
        length = jnp.where(useful | (status != RUNNING), vec.dot(d, d, axis), 0)
        line = Line(d, Ad, length, jnp.zeros_like(length), curvature, d)
        alpha = recurrence.quotient(slope.real, curvature, useful)
        cg, move = recurrence.advance(operators, cg, line, status, alpha)
        basis = basis and extended(basis, index, d, Ad, curvature, useful)
        return _Sweep(cg, basis), move

    def read(self, state: _Sweep) -> Iterate:
        return Iterate(state.cg.x, state.cg.rr, state.cg.r, state.basis)


@shares_options
def conjugate_directions(
    A: Any,
    b: Any,
    directions: Any,
    x0: Any = None,
    *,
    conjugate: bool = True,
    **options: Unpack[Options],
) -> Solution:
    """Minimise x'Ax/2 - b'x along each of the given directions in turn.

    Each is first made conjugate to those before it, so after j steps x is the optimum
    on x0 plus their span, and after n independent ones it solves A x = b. One that
    depends on those before it gives a step of length zero. A step costs one product
    with A, and two vectors are stored for each direction.

    With fewer than n directions the solve ends after the last, with `MAX_STEPS` unless
    the residual happens to meet the tolerance, and that is no failure. The implicit
    derivative is that of the optimum on the span, in the directions and x0 too. The
    keywords and statuses are those of `cg`, less `M`.

    Args:
        directions: The columns of an (n, k) matrix, or a pytree like b with a last axis
            of length k.
        conjugate: If False, the directions are used as they are, again and again, by
            default for up to 10,000 steps. With the axes that is coordinate descent.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> A, b = jnp.array([[4.0, 2], [2, 2]]), jnp.array([8.0, 6])
        >>> print(jcg.conjugate_directions(A, b, jnp.eye(2)).x)
        [1. 2.]
        >>> print(jcg.conjugate_directions(A, b, jnp.eye(2)[:, :1]).x)
        [2. 0.]

    Reference:
        Fox, Huskey and Wilkinson, Notes on the solution of algebraic linear
        simultaneous equations, Quart. J. Mech. Appl. Math. 1 (1948), 149-173.
    """
    if options["M"] is not None:
        raise TypeError("conjugate_directions takes no M: the directions are given.")
    columns = as_columns(directions)
    count = jax.tree.leaves(columns)[0].shape[-1]
    unknowns = Space.of(b, "b").size * check_axis(options["axis_name"])
    partial = conjugate and count < unknowns
    # A full set gets further sweeps, in case rounding spoils the first.
    steps = count if partial else 10 * count if conjugate else DEFAULT_STEPS
    name = "jcg.conjugate_directions"
    request = Request.of(name, A, b, x0, options, others=columns, default_steps=steps)
    if partial:
        rules = Rules(*(_one_sweep(stopping, count) for stopping in request.rules))
        request = dataclasses.replace(request, rules=rules)
    # Conjugate steps reach the optimum on the span of those taken. Its derivative
    # takes far less memory than a basis for every step would.
    by_steps = request.settings.unrolled is not None
    if by_steps and conjugate:
        settings = dataclasses.replace(request.settings, unrolled=None)
        request = dataclasses.replace(request, settings=settings)
    U = vary(pack_columns(request.space, columns, request.b), varying_axes(request.b))
    x, outcome = request.solve(Sweeps(U, conjugate, by_steps), _solve)
    return request.solution(Solution, x, outcome)


def _one_sweep(stopping: Stopping, count: int) -> Stopping:
    """Stop after the last direction, which is then no failure."""
    return stopping._replace(
        max_steps=jnp.minimum(stopping.max_steps, count),
        budget=stopping.fixed | (stopping.max_steps >= count),
    )


def _tangent(solved: Solved, change: Problem) -> Vector:
    optimum = functools.partial(_optimum, solved.outcome.steps)
    (_, needs_null), (dx, _) = push_forward(optimum, solved.problem, change)
    return poison(dx, needs_null & (solved.policy.for_derivatives != "status"))


def _optimum(steps: Array, problem: Problem) -> tuple[Vector, Array]:
    """The optimum on x0 plus the span, by a small dense solve.

    A null direction, whose d'Ad is only rounding, is left out. The second result says
    whether x needs it after all.
    """
    system, b, x0 = problem
    A, axis, x0 = system.A, system.settings.axis, x0 or vec.zeros_like(b)
    method = cast(Sweeps, system.method)
    U = jax.vmap(lambda u: vec.normalise(u, axis)[0])(method.directions)
    taken = jnp.arange(len(U[0])) < steps
    if method.by_steps:
        U = jax.vmap(vec.scale)(taken, U)
    # The optimum is the same in any basis, so a well-conditioned one is held fixed.
    (W, AW), is_null = without_null(*lax.stop_gradient((A, U)), axis)
    R = blocks.gram(AW, lax.stop_gradient(U), axis)
    dropped = jnp.diag(jnp.diagonal(R) == 0)
    W = blocks.combine(
        jnp.linalg.inv(jnp.triu(R) + dropped) * ~jnp.diagonal(dropped), U
    )
    G = blocks.gram(W, blocks.each(A, W), axis) + dropped
    y = jnp.linalg.solve(G, blocks.inner(W, vec.subtract(b, A(x0)), axis))
    x = vec.add(x0, 1, blocks.combine(y, W))
    left, whole = (
        vec.norm(lax.stop_gradient(v), axis) for v in (vec.subtract(b, A(x)), b)
    )
    return x, jnp.any(is_null & taken) & (left > system.settings.eps**0.5 * whole)


_solve = with_tangent(solve_transposably, _tangent)
