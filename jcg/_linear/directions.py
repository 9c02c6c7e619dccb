"""Minimising along given directions, made conjugate or not."""

import dataclasses
import functools
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core import blocks, tree
from jcg._core.blocks import Block, Conjugate, as_columns
from jcg._core.derivatives import Policy, Rules
from jcg._core.failure import Outcome, poison
from jcg._core.implicit import differentiated_as, solve_implicitly
from jcg._core.placement import check_axis, vary, varying_axes
from jcg._core.solution import Solution
from jcg._core.space import Space
from jcg._core.status import RUNNING, Status, first_status
from jcg._core.stopping import Stopping
from jcg._core.tree import Vector
from jcg._linear import step as recurrence
from jcg._linear.frontend import Options, Request
from jcg._linear.gram_schmidt import conjugated, extended, pack_columns, without_flat
from jcg._linear.method import ConjugateGradients
from jcg._linear.options import shares_options
from jcg._linear.steepest import DEFAULT_STEPS
from jcg._linear.step import Direction, Move, State


class Directions(ConjugateGradients):
    """Sweeps through the directions. Its notes are the basis made in this sweep."""

    directions: Block
    conjugate: bool = eqx.field(static=True)

    def may_drop_guess(self, stopping: Stopping) -> bool:
        return False

    def shows_skew(self, steps: Array) -> Array | bool:
        # Conjugate directions solve a symmetric system in one sweep.
        return self.conjugate & (steps > 3 * len(self.directions[0]))

    def first_notes(self, like: Vector) -> Conjugate | None:
        blank = tree.zeros_like(self.directions)
        return Conjugate(blank, blank) if self.conjugate else None

    def step(
        self, state: State, notes: Conjugate | None
    ) -> tuple[State, Move, Conjugate | None]:
        axis, index = self.settings.axis, state.steps % len(self.directions[0])
        d, _ = tree.normalise([part[index] for part in self.directions], axis)
        useful = tree.max_abs(d, axis) != 0
        if notes is not None:
            notes = tree.where(index == 0, jax.tree.map(jnp.zeros_like, notes), notes)
            d, useful = conjugated(notes, d, axis)
        slope = blocks.inner(blocks.single(d), state.r, axis)[0]
        if jnp.iscomplexobj(slope):
            # Turn d in the complex plane, so that the best step along it is real.
            turn = jnp.where(slope == 0, 1, slope)
            d, slope = tree.scale(turn / abs(turn), d), slope * abs(turn) / turn
        Ad = self.A(d)
        curvature = tree.dot(d, Ad, axis)
        # A is zero along d, and so is the residual: a masked unknown, say.
        useful &= (curvature != 0) | (slope != 0)
        status = first_status(
            (state.status != RUNNING, state.status),
            (~jnp.isfinite(curvature + slope.real), Status.NONFINITE),
            (useful & (curvature <= 0), Status.NEGATIVE_CURVATURE),
        )
        useful &= status == RUNNING
        # With d'd for ρ and no β, the curvature over ρ is a Rayleigh quotient of A.
        length = jnp.where(useful | (status != RUNNING), tree.dot(d, d, axis), 0)
        direction = Direction(d, Ad, length, jnp.zeros_like(length), curvature, d)
        alpha = recurrence.quotient(slope.real, curvature, useful)
        state, move = recurrence.advance(state, direction, status, alpha)
        notes = notes and extended(notes, index, d, Ad, curvature, useful)
        return state._replace(rr=tree.dot(state.r, state.r, axis)), move, notes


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

    Example:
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
    method = Directions(*request.method_fields, U, conjugate)
    x, outcome = request.solve(method, solve=functools.partial(_solve, by_steps))
    return request.solution(Solution, x, outcome)


def _one_sweep(stopping: Stopping, count: int) -> Stopping:
    """Stop after the last direction, which is then no failure."""
    return stopping._replace(
        max_steps=jnp.minimum(stopping.max_steps, count),
        fixed=stopping.fixed | (stopping.max_steps >= count),
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(by_steps: bool, policy: Policy, *inputs: Any) -> tuple[Vector, Outcome]:
    def optimum(inputs: Any, outcome: Outcome) -> Vector:
        method, b, x0, rules = inputs
        x, needs_flat = _optimum(method, b, x0, outcome.steps, by_steps)
        spoiled = policy.spoils_derivative(outcome, rules.primal)
        return poison(x, spoiled | needs_flat & (policy.for_derivatives != "status"))

    return differentiated_as(lambda p: solve_implicitly(policy, *p), optimum, inputs)


def _optimum(
    method: Directions, b: Vector, x0: Vector | None, steps: Array, by_steps: bool
) -> tuple[Vector, Array]:
    """The optimum on x0 plus the span, by a small dense solve.

    With `by_steps` the span is that of the directions taken. One along which A is flat
    to rounding is left out, and the second result says whether x needs it after all.
    """
    A, axis, x0 = method.A, method.settings.axis, x0 or tree.zeros_like(b)
    U = jax.vmap(lambda u: tree.normalise(u, axis)[0])(method.directions)
    taken = jnp.arange(len(U[0])) < steps
    if by_steps:
        U = jax.vmap(tree.scale)(taken, U)
    # The optimum is the same in any basis, so a well-conditioned one is held fixed.
    (W, AW), flat = without_flat(*lax.stop_gradient((A, U)), axis)
    R = blocks.gram(AW, lax.stop_gradient(U), axis)
    dropped = jnp.diag(jnp.diagonal(R) == 0)
    W = blocks.combine(
        jnp.linalg.inv(jnp.triu(R) + dropped) * ~jnp.diagonal(dropped), U
    )
    G = blocks.gram(W, blocks.each(A, W), axis) + dropped
    y = jnp.linalg.solve(G, blocks.inner(W, tree.subtract(b, A(x0)), axis))
    x = tree.add(x0, 1, blocks.combine(y, W))
    left, whole = (
        tree.norm(lax.stop_gradient(v), axis) for v in (tree.subtract(b, A(x)), b)
    )
    return x, jnp.any(flat & taken) & (left > method.settings.eps**0.5 * whole)
