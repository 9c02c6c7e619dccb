"""Minimising along given directions, made conjugate or not."""

import dataclasses
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jcg._core import blocks, tree
from jcg._core.blocks import Block, Conjugate, as_columns
from jcg._core.failure import poison
from jcg._core.implicit import derivative_only, spoils_derivative
from jcg._core.placement import check_axis, is_traced, vary, varying_axes
from jcg._core.solution import Solution
from jcg._core.space import Space
from jcg._core.status import RUNNING, Status, first_status
from jcg._core.stopping import Stopping
from jcg._core.tree import Vector
from jcg._linear import step as recurrence
from jcg._linear.cycles import ConjugateGradients
from jcg._linear.frontend import Options, Request
from jcg._linear.gram_schmidt import conjugated, extended, orthonormalise, pack_columns
from jcg._linear.options import shares_options
from jcg._linear.steepest import DEFAULT_STEPS
from jcg._linear.step import Direction, Move, State


class Directions(ConjugateGradients):
    """Sweeps through the directions. Its notes are the basis made in this sweep."""

    directions: Block
    conjugate: bool = eqx.field(static=True)

    def may_drop_guess(self, stopping: Stopping) -> bool:
        return False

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
        status = first_status(
            (state.status != RUNNING, state.status),
            (~jnp.isfinite(curvature + slope.real), Status.NONFINITE),
            (useful & (curvature <= 0), Status.NEGATIVE_CURVATURE),
        )
        useful &= status == RUNNING
        direction = Direction(d, Ad, slope.real, jnp.zeros_like(curvature), curvature)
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
    # A full set gets a second sweep, in case rounding spoils the first.
    steps = count if partial else 2 * count if conjugate else DEFAULT_STEPS
    name = "jcg.conjugate_directions"
    request = Request.of(name, A, b, x0, options, others=columns, default_steps=steps)
    if partial:
        stopping = request.rules.primal
        stopping = stopping._replace(
            max_steps=jnp.minimum(stopping.max_steps, count),
            fixed=stopping.fixed | (stopping.max_steps >= count),
        )
        request = dataclasses.replace(
            request, rules=request.rules._replace(primal=stopping)
        )
    U = vary(pack_columns(request.space, columns, request.b), varying_axes(request.b))
    method = Directions(*request.method_fields, U, conjugate)
    if request.settings.unrolled is not None:
        return Solution(*request.fields(*request.solve(method)))

    inputs = method, request.b, request.x0
    frozen, b, x0 = lax.stop_gradient(inputs)
    policy = dataclasses.replace(request.policy, warns=not is_traced(inputs))
    x, outcome = dataclasses.replace(request, b=b, x0=x0, policy=policy).solve(frozen)
    spoiled = spoils_derivative(policy, outcome, request.rules.primal)
    if is_traced(inputs):
        x = tree.add(x, 1, poison(derivative_only(_optimum, inputs, x), spoiled))
    return Solution(*request.fields(x, outcome))


def _optimum(inputs: tuple[Directions, Vector, Vector | None]) -> Vector:
    """The optimum on x0 plus the span, by a small dense solve."""
    method, b, x0 = inputs
    A, axis, x0 = method.A, method.settings.axis, x0 or tree.zeros_like(b)
    U = jax.vmap(lambda u: tree.normalise(u, axis)[0])(method.directions)
    # The optimum is the same in any basis, so a well-conditioned one is held fixed.
    W, AW = orthonormalise(*lax.stop_gradient((A, U)), axis)
    R = blocks.gram(AW, lax.stop_gradient(U), axis)
    dropped = jnp.diag(jnp.diagonal(R) == 0)
    W = blocks.combine(
        jnp.linalg.inv(jnp.triu(R) + dropped) * ~jnp.diagonal(dropped), U
    )
    G = blocks.gram(W, blocks.each(A, W), axis) + dropped
    y = jnp.linalg.solve(G, blocks.inner(W, tree.subtract(b, A(x0)), axis))
    return tree.add(x0, 1, blocks.combine(y, W))
