"""Derivatives of a solve, by solving again.

For A x = b the tangent solves A dx = db - dA x. Three layers make that hold under
every transformation. Innermost is the loop with its batching rule. Around it,
`lax.custom_linear_solve` makes it a transposable linear map. Outermost, a
`jax.custom_jvp` starts each derivative solve from zero with no absolute tolerance:
the warm start and `atol` belong to b, and say nothing of the size of a tangent.

A derivative solve has no status to return, so one that fails gives NaN. In reverse mode
its residual is taken with the true adjoint of A, which checks that A is symmetric.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jcg._core import tree
from jcg._core.batching import batched_like, call_per_member, tiled
from jcg._core.derivatives import Policy, Rules
from jcg._core.failure import Outcome, enforce, poison
from jcg._core.placement import explicit_sharding, vary, varying_axes
from jcg._core.promotion import usual_promotion
from jcg._core.status import Status
from jcg._core.stopping import Stopping
from jcg._core.tree import Vector

T = TypeVar("T")


class System(Protocol):
    """A self-adjoint linear system with a way to solve it. A pytree of arrays."""

    def product(self, u: Vector) -> Vector:
        """Apply the system's matrix."""

    def solve(
        self, rhs: Vector, start: Vector | None, stopping: Stopping
    ) -> tuple[Vector, Outcome]:
        """Iterate to a solution."""

    def applies(self, outcome: Outcome) -> Array | bool:
        """Whether the system defines this answer, which otherwise has no tangent."""

    def for_derivatives(self, outcome: Outcome | None) -> "System":
        """The same matrix with a solver that has no extras and may use `outcome`."""

    def transposed(self) -> "System":
        """The system for cotangents, which does not take its symmetry on trust."""

    def audited(
        self,
        rhs: Vector,
        u: Vector,
        outcome: Outcome,
        stopping: Stopping,
        wanted: Array,
        is_constant: bool,
    ) -> tuple[Vector, Array]:
        """The answer of a derivative solve, mended if need be, and whether it is right.

        It is if it ended near its tolerance, or as near as rounding allows. Nothing is
        spent on it unless the verdict is `wanted`. If the matrix `is_constant`, so is
        its null space, and a cotangent may leave its range.
        """


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_implicitly(
    policy: Policy, system: System, rhs: Vector, start: Vector | None, rules: Rules
) -> tuple[Vector, Outcome]:
    """Solve a system, differentiably in its matrix and right-hand side."""
    # JAX needs the transposed solve to return an outcome like that of the solve.
    extras = None

    def solve(rhs: Vector) -> tuple[Vector, Outcome]:
        nonlocal extras
        u, outcome = solve_for_values(policy, system, rhs, start, rules)
        extras = jax.tree.map(_shape_of, outcome.extras)
        return u, outcome

    def solve_transposed(rhs: Vector) -> tuple[Vector, Outcome]:
        plain, converged = system.for_derivatives(None), ~rules.primal.fixed
        u, outcome = _solve_cotangent(policy, False, plain, rules, converged, rhs)
        return u, outcome._replace(extras=_zeros(extras))

    u, outcome = as_linear_map(system.product, rhs, solve, solve_transposed)
    # JAX batches the outcome under every vmap, even one that the solve takes no part
    # in, such as that of jacfwd.
    return u, batched_like(u, outcome)


@functools.partial(solve_implicitly.defjvp, symbolic_zeros=True)
def _solve_jvp(policy: Policy, primals: Any, tangents: Any) -> tuple[Any, Any]:
    system, _, _, rules = primals
    d_system, d_rhs, _, _ = tangents
    u, outcome = keeping_rules(functools.partial(solve_implicitly, policy), *primals)
    _, d_product = push_forward(lambda system: system.product(u), system, d_system)
    d_rhs = tree.subtract(_instantiate(d_rhs, u), d_product)
    # Both ends are masked, so that neither mode solves where the system does not apply.
    applies, zero = system.applies(outcome), tree.zeros_like(u)
    d_rhs = tree.where(applies, d_rhs, zero)
    is_constant = all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(d_system))
    plain = system.for_derivatives(outcome)
    du = solve_tangent(policy, plain, d_rhs, rules, outcome, is_constant=is_constant)
    du = poison(
        tree.where(applies, du, zero), policy.spoils_derivative(outcome, rules.primal)
    )
    return (u, outcome), (du, no_tangent(outcome))


@functools.partial(jax.jit, static_argnums=0)
def solve_for_values(
    policy: Policy, system: System, rhs: Vector, start: Vector | None, rules: Rules
) -> tuple[Vector, Outcome]:
    """The solve itself, with its policy and no derivative."""
    u, outcome = _run(system, rhs, start, rules.primal)
    return policy.enforce(u, outcome, rules.primal)


def solve_tangent(
    policy: Policy,
    system: System,
    rhs: Vector,
    rules: Rules,
    primal: Outcome,
    *,
    is_constant: bool = False,
    is_symmetric: bool = False,
) -> Vector:
    """A derivative solve, which can itself be transposed and differentiated.

    The caller may know that the matrix has no tangent, or is symmetric by construction.
    """
    converged = (primal.status == Status.CONVERGED) & ~rules.primal.fixed
    args = policy, is_constant, system, rules, converged
    solve = functools.partial(_solve_derivative, *args)
    if is_symmetric:
        return as_linear_map(system.product, rhs, solve, solve)[0]
    parts = system.product, rhs, solve, functools.partial(_solve_cotangent, *args)
    try:
        # A higher derivative needs that of the true transpose.
        return as_linear_map(*parts, symmetric=False)[0]
    except Exception:  # JAX has no one error for a product that it cannot transpose.
        return as_linear_map(*parts)[0]


def _solve_cotangent(
    policy: Policy, is_constant: bool, system: System, *args: Any
) -> tuple[Vector, Outcome]:
    if policy.for_derivatives != "status":
        system = system.transposed()
    return _solve_derivative(policy, is_constant, system, *args)


@functools.partial(jax.jit, static_argnums=(0, 1))
@usual_promotion()
def _solve_derivative(
    policy: Policy,
    is_constant: bool,
    system: System,
    rules: Rules,
    converged: Array,
    rhs: Vector,
) -> tuple[Vector, Outcome]:
    """Solve from zero, for a derivative of a solve that has `converged` or not."""
    stopping = rules.derivative(converged)
    u, outcome = _run(system, rhs, None, stopping)
    if (report := policy.report) is not None:
        call_per_member(lambda code, *rest: report(Status(code), *rest), *outcome[:3])
    if policy.for_derivatives == "status":
        return u, outcome
    checked = converged & ~stopping.fixed | (policy.for_derivatives is not None)
    u, accurate = system.audited(rhs, u, outcome, stopping, checked, is_constant)
    failure = checked & ~accurate
    what = f"A derivative solve of {policy.name}"
    return enforce(policy.for_derivatives or "nan", u, outcome, failure, what)


# Jitted so that the solves of one system share their traces.
_run = jax.jit(tiled(lambda system, *args: system.solve(*args)))


def push_forward(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """`jax.jvp` in only those leaves whose tangent is not a symbolic zero."""
    moving = jax.tree.map(lambda t: not isinstance(t, SymbolicZero), tangent)
    varied, fixed = eqx.partition(primal, moving)
    return jax.jvp(
        lambda varied: function(eqx.combine(varied, fixed)),
        (varied,),
        (eqx.filter(tangent, moving),),
    )


def differentiated_as(
    function: Callable[[Any], tuple[Vector, T]],
    model: Callable[[Any, T], Vector],
    inputs: Any,
) -> tuple[Vector, T]:
    """`x, aux = function(inputs)`, where x has the derivative of `model(inputs, aux)`.

    The model runs only to give that. Neither function may capture traced arrays.
    """
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    @usual_promotion()
    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        x, aux = keeping_rules(wrapped, *primals)
        _, dx = push_forward(lambda p: model(p, aux), primals[0], tangents[0])
        return (x, aux), (dx, no_tangent(aux))

    return wrapped(inputs)


def keeping_rules(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, whose `custom_jvp` rules outlast the splitting of a scan.

    JAX 0.10 drops them when it moves the invariant work out of a differentiated scan,
    so that a second derivative is wrong. But it does not look into a branch whose
    predicate depends on the carry. XLA later finds that this one is always taken.
    """
    if jax.__version_info__ >= (0, 12):
        return function(*args)
    return lax.cond(_true(lax.stop_gradient(args)), function, function, *args)


@custom_vmap
def _true(_: Any) -> Array:
    return jnp.bool_(True)


_true.def_vmap(lambda size, batched, args: (_true(args), False))


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype, out_sharding=x.sharding), shapes
    )


def _shape_of(x: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=explicit_sharding(x))


def no_tangent(value: Any) -> Any:
    """The tangent of an output that has no derivative."""
    return zero_from_primal(value, symbolic_zeros=True)


def _instantiate(tangent: Vector, primal: Vector) -> Vector:
    """A tangent with real zeros in place of symbolic ones."""
    return [
        jnp.zeros_like(p) if isinstance(t, SymbolicZero) else t
        for t, p in zip(tangent, primal, strict=True)
    ]


def as_linear_map(
    product: Callable[[Vector], Vector],
    rhs: Vector,
    solve: Callable[[Vector], tuple[Vector, Any]],
    solve_transposed: Callable[[Vector], tuple[Vector, Any]],
    symmetric: bool = True,
) -> tuple[Vector, Any]:
    """`solve(rhs)`, known to JAX as the inverse of `product`."""
    # A Hermitian A is not its own transpose in JAX's sense, but u ↦ conj(A u) is. So
    # the system is stated as conj(A u) = conj(rhs), and if it is `symmetric`, A is
    # never transposed.
    axes = varying_axes(rhs)
    u, aux = lax.custom_linear_solve(
        lambda u: _tie(tree.conj(product(u))),
        _tie(tree.conj(rhs)),
        solve=lambda _, c: vary(solve(tree.conj(c)), axes),
        transpose_solve=lambda _, c: vary(solve_transposed(tree.conj(c)), axes),
        symmetric=symmetric,
        has_aux=True,
    )
    return _tie(u), aux


def _tie(v: Vector) -> Vector:
    """Make each array depend on all the others, by adding an empty sum.

    `custom_linear_solve` fails if some arrays of a vector have tangents and some not.
    """
    if len(v) == 1:
        return v
    nothing = sum(jnp.sum(part[None][:0]).real for part in v)
    return [part + nothing for part in v]
