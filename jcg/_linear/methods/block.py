"""Block CG, in the form of Dubrulle, which does not break down.

The residuals are kept as R = W C, where W'MW = I. From S = 0, each step does

    W ζ = V      S ← M W + S ζ'      C ← ζ C
    Ξ = (S'AS)⁻¹      X ← X + S Ξ C      V ← W - A S Ξ

and the first V is R itself. However nearly dependent the residuals become, W is not.
A column has its own x and its own column c of C, and all share the rest.
"""

from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.arguments import check_diagonal
from jcg._core.differentiation.modes import refuse_unrolled
from jcg._core.recurrence import Line, Operators, State, quotient
from jcg._core.results.solution import Solution
from jcg._core.room import check_room
from jcg._core.vectors import blocks, vec
from jcg._core.vectors.blocks import Block
from jcg._core.vectors.space import partition
from jcg._core.vectors.vec import matmul
from jcg._linear.many.team import (
    SharedKrylov,
    Update,
    gathered,
    place_in_team,
    solve_as_team,
)
from jcg._linear.method import Restart
from jcg._linear.options import Options, shares_options
from jcg._linear.request import Request
from jcg._linear.system import Problem, System

# In units of eps, about the rounding error of a Gram matrix.
_LEAST_SHIFT = 32


class _Space(NamedTuple):
    """The recurrence between two steps, when the residuals are V C.

    Attributes:
        lengths: S'M⁻¹S, which with `highest`, the largest s'As so far, estimates the
            condition number of MA. At 1 / eps, S spans a null direction.
    """

    V: Block
    S: Block
    c: Array
    lengths: Array
    highest: Array


class BlockCG(SharedKrylov):
    def open(self, operators: Operators, restart: Restart) -> tuple[_Space, Array]:
        # A column that is not finite is left out, and so spoils no other.
        r = vec.where(jnp.isfinite(restart.rr), restart.r, vec.zeros_like(restart.r))
        V = gathered(r)
        nothing = jnp.zeros_like(blocks.gram(V, V, operators.axis))
        c = jax.nn.one_hot(place_in_team(r[0]), len(nothing), dtype=nothing.dtype)
        space = _Space(V, vec.zeros_like(V), c, nothing, nothing[0, 0].real)
        return space, jnp.bool_(True)

    def next_direction(
        self, operators: Operators, space: _Space, cg: State, live: Array
    ) -> Update:
        A, _, axis, _ = operators
        W, Z, is_definite = _orthonormal(operators, space.V)
        zeta = blocks.gram(Z, space.V, axis)
        S, c = vec.add(Z, 1, blocks.combine(_h(zeta), space.S)), matmul(zeta, space.c)
        AS = blocks.each(A, S)
        G = blocks.gram(S, AS, axis)
        root = blocks.orthonormaliser(G, eps := float(jnp.finfo(G.dtype).eps))
        inverse = matmul(root, _h(root))
        V = vec.subtract(W, blocks.combine(inverse, AS))

        is_used = jnp.any(zeta != 0, 1)
        lengths = jnp.diag(is_used) + matmul(matmul(zeta, space.lengths), _h(zeta))
        highest = jnp.maximum(space.highest, jnp.diagonal(G).real.max())
        condition = highest * jnp.sum(root.conj() * matmul(lengths, root), 0).real.max()
        is_sound = is_definite & (eps * condition < 1) & jnp.isfinite(G).all()
        is_sound &= (is_used == (jnp.diagonal(root) != 0)).all()

        # The step S Ξ c is α d, with α = c'Ξc / c'c. For one column these are CG's.
        step = matmul(inverse, c)
        rho, decrease = vec.dot([c], [c]), vec.dot([c], [step])
        curvature = rho * (inverse_step := quotient(rho, decrease, decrease > 0))
        d, Ad = (blocks.combine(inverse_step * step, U) for U in (S, AS))
        r, z = blocks.combine(c, W), blocks.combine(c, Z)
        line = Line(d, Ad, rho, quotient(rho, cg.rho, live), curvature, z)
        return Update(_Space(V, S, c, lengths, highest), r, line, is_sound)


def _orthonormal(operators: Operators, V: Block) -> tuple[Block, Block, Array]:
    """W with the span of V and W'MW = I but for zero rows, M W, and if M is definite.

    Cholesky's method on V'MV would drop what is within √eps of being dependent, which
    slows the steps many times. So two passes are shifted, and leave such rows small but
    apart from the others (Fukaya and others, SIAM J. Sci. Comput. 42, 2020). The first
    magnifies rounding, and so M is applied after it.
    """
    _, M, axis, _ = operators
    eps = float(jnp.finfo(V[0].dtype).eps)

    def shifted(W: Block, Z: Block, shift: float) -> Array:
        G = blocks.gram(W, Z, axis)
        return blocks.orthonormaliser(G + shift * jnp.diag(jnp.diagonal(G).real), eps)

    C = shifted(V, V, _LEAST_SHIFT * eps)
    W = blocks.combine(C + jnp.diag(jnp.diagonal(C) == 0).astype(C.dtype), V)
    Z = W if M is None else blocks.each(M, W)
    C = shifted(W, Z, eps**0.5)
    is_zero = jnp.stack([jnp.any(v != 0, range(1, v.ndim)) for v in W]).sum(0) == 0
    if axis is not None:
        is_zero = lax.pmin(is_zero, axis)
    is_definite = ((jnp.diagonal(C) != 0) | is_zero).all()

    def times(C: Array, W: Block, Z: Block) -> tuple[Block, Block]:
        W = blocks.combine(C, W)
        return W, W if M is None else blocks.combine(C, Z)

    W, Z = times(C, W, Z)
    return *times(blocks.orthonormaliser(blocks.gram(W, Z, axis)), W, Z), is_definite


def _h(matrix: Array) -> Array:
    return matrix.conj().T


@shares_options
def block_cg(A: Any, B: Any, X0: Any = None, **options: Unpack[Options]) -> Solution:
    """Solve A X = B for all the columns of B, each in the Krylov space of them all.

    It takes fewer steps than `jax.vmap` of `cg` does, often several times fewer. A step
    costs one product of A and of M with p columns, and about 16 n p² operations. So it
    pays where a product is dear, as with a dense matrix or a kernel.

    Each column has its own tolerance, checked residual and status. Columns may be zero,
    repeated, dependent, of any sizes and more than n, and one that holds a NaN spoils
    no other. If A or M proves singular or not definite, each goes on alone as in `cg`.
    For a singular A, the answer need not be that of least norm.

    Args:
        A: An operator on one column, in any of the forms that `cg` takes.
        B: An array or a pytree of arrays, with the columns along the last axis of each.
        X0: A first guess, like B.
        **options: As for `cg`. `rtol` and `atol` may have an entry for each column,
            and the derivative cannot be `Unrolled()`.

    Returns:
        A `Solution` with x like B. The other fields have a last axis for the columns.
        A derivative is a block solve too, and is checked column by column.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> A = jnp.diag(jnp.arange(1.0, 9))
        >>> B = jnp.cos(jnp.outer(jnp.arange(8.0) ** 2, jnp.arange(4.0)))
        >>> solution = jcg.block_cg(A, B, rtol=1e-4)
        >>> print(solution.converged.all(), solution.steps)
        True [2 2 2 2]

    Reference:
        Dubrulle, Retooling the method of block conjugate gradients, Electron. Trans.
        Numer. Anal. 12 (2001), 216-233. Tichý, Meurant and Šimonová, Block CG
        algorithms revisited, arXiv:2502.16998.
    """
    refuse_unrolled(options["derivative"], "block_cg", "its steps drop columns")
    columns, passengers = _as_members(B, "B")
    guesses = None if X0 is None else _as_members(X0, "X0")[0]
    count = len(jax.tree.leaves(columns)[0])
    if any(len(guess) != count for guess in jax.tree.leaves(guesses)):
        raise ValueError(
            f"X0 must have {count} columns, as B has; got {eqx.tree_pformat(X0)}."
        )

    def whole(column: Any) -> Any:
        return None if column is None else eqx.combine(column, passengers)

    def ask(limits: dict[str, Any]) -> Request:
        b, x0 = _first((columns, guesses))
        return Request.of("jcg.block_cg", A, whole(b), whole(x0), given | limits)

    given: Any = options
    limits = {name: given[name] for name in ("rtol", "atol") if np.ndim(given[name])}
    for name, limit in limits.items():
        check_diagonal(limit, name, count)
    request = ask(_first(limits))
    sizes = {"vectors": 10 * count, "numbers": 6 * count**2}
    check_room("the number of columns of B", count, request.b, **sizes)
    rules = jax.vmap(lambda limits: ask(limits).rules)(limits) if limits else None

    def pose(system: System, own: Any) -> Problem:
        b, x0 = map(whole, own)
        return Problem(
            system, request.pack(b), None if x0 is None else request.pack(x0)
        )

    system = request.problem(BlockCG()).system
    x, outcome = solve_as_team(request, pose, system, (columns, guesses), rules)
    return request.solutions(x, outcome, axis=-1)


def _first(members: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], members)


def _as_members(B: Any, name: str) -> tuple[Any, Any]:
    """The unknowns of B with their last axis first, and its other leaves."""
    arrays, passengers = partition(B)
    counts = {np.shape(leaf)[-1:] for leaf in jax.tree.leaves(arrays)}
    if len(counts) != 1 or counts & {(), (0,)} or (eqx.is_array(B) and B.ndim < 2):
        raise ValueError(
            f"{name} must have one or more columns along the last axis of each array, "
            f"as a matrix has; got {eqx.tree_pformat(B)}. For one vector, use jcg.cg."
        )
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), arrays), passengers
