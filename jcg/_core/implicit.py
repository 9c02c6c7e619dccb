"""Derivatives of a solve, by solving again.

For A x = b the tangent solves A dx = db - dA x. Three layers make that hold under
every transformation. Innermost is the loop with its batching rule. Around it,
`lax.custom_linear_solve` makes it a transposable linear map. Outermost, a
`jax.custom_jvp` starts each derivative solve from zero with no absolute tolerance:
the warm start and `atol` belong to b, and say nothing of the size of a tangent.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jcg._core import tree
from jcg._core.batching import batched_like, call_per_member, tiled
from jcg._core.derivatives import Policy, Rules
from jcg._core.failure import Outcome, enforce, failed, poison
from jcg._core.placement import explicit_sharding, vary, varying_axes
from jcg._core.promotion import usual_promotion
from jcg._core.status import Status
from jcg._core.stopping import Stopping
from jcg._core.tree import Vector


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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_implicitly(
    policy: Policy, system: System, rhs: Vector, start: Vector | None, rules: Rules
) -> tuple[Vector, Outcome]:
    """Solve a system, differentiably in its matrix and right-hand side."""

    def solve(rhs: Vector) -> tuple[Vector, Outcome]:
        u, outcome = _run(system, rhs, start, rules.primal)
        return enforce(policy.on_failure, u, outcome, rules.primal.fixed, policy.name)

    # JAX needs the transposed solve to return an outcome like that of the solve.
    extras = None

    def solve_and_remember(rhs: Vector) -> tuple[Vector, Outcome]:
        nonlocal extras
        u, outcome = solve(rhs)
        extras = jax.tree.map(_shape_of, outcome.extras)
        return u, outcome

    def solve_transposed(rhs: Vector) -> tuple[Vector, Outcome]:
        plain = system.for_derivatives(None)
        u, outcome = _run_derivative(policy, plain, rules.derivative, rhs)
        blank = jax.tree.map(
            lambda x: jnp.zeros(x.shape, x.dtype, out_sharding=x.sharding), extras
        )
        return u, outcome._replace(extras=blank)

    u, outcome = as_linear_map(
        system.product, rhs, solve_and_remember, solve_transposed
    )
    # JAX batches the outcome under every vmap, even one that the solve takes no part
    # in, such as that of jacfwd.
    return u, batched_like(u, outcome)


@functools.partial(solve_implicitly.defjvp, symbolic_zeros=True)
def _solve_jvp(policy: Policy, primals: Any, tangents: Any) -> tuple[Any, Any]:
    system, _, _, rules = primals
    d_system, d_rhs, _, _ = tangents
    u, outcome = solve_implicitly(policy, *primals)
    _, d_product = push_forward(lambda system: system.product(u), system, d_system)
    d_rhs = tree.subtract(_instantiate(d_rhs, u), d_product)
    d_rhs = tree.where(system.applies(outcome), d_rhs, tree.zeros_like(u))
    du = solve_tangent(policy, system.for_derivatives(outcome), d_rhs, rules.derivative)
    du = poison(du, spoils_derivative(policy, outcome, rules.primal))
    return (u, outcome), (du, no_tangent(outcome))


def solve_tangent(
    policy: Policy, system: System, rhs: Vector, stopping: Stopping
) -> Vector:
    """A derivative solve, which can itself be transposed and differentiated."""
    solve = functools.partial(_run_derivative, policy, system, stopping)
    return as_linear_map(system.product, rhs, solve, solve)[0]


def spoils_derivative(policy: Policy, outcome: Outcome, stopping: Stopping) -> Array:
    """Whether the answer is NaN, so that its derivative must be NaN as well."""
    if policy.on_failure == "status":
        return outcome.status == Status.NONFINITE
    return failed(outcome.status, stopping.fixed)


def push_forward(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """`jax.jvp` in only those leaves whose tangent is not a symbolic zero."""
    moving = jax.tree.map(lambda t: not isinstance(t, SymbolicZero), tangent)
    varied, fixed = eqx.partition(primal, moving)
    return jax.jvp(
        lambda varied: function(eqx.combine(varied, fixed)),
        (varied,),
        (eqx.filter(tangent, moving),),
    )


def derivative_only(
    function: Callable[[Any], Vector], inputs: Any, like: Vector
) -> Vector:
    """Zeros with the derivative of `function(inputs)`, which runs only to give that.

    `function` must capture no traced arrays.
    """

    @jax.custom_jvp
    def zero(inputs: Any, like: Vector) -> Vector:
        return tree.zeros_like(like)

    @functools.partial(zero.defjvp, symbolic_zeros=True)
    @usual_promotion()
    def rule(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
        return zero(*primals), push_forward(function, primals[0], tangents[0])[1]

    return zero(inputs, lax.stop_gradient(like))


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
) -> tuple[Vector, Any]:
    """`solve(rhs)`, known to JAX as the inverse of the self-adjoint `product`."""
    # A Hermitian A is not its own transpose in JAX's sense, but u ↦ conj(A u) is. So
    # the system is stated as conj(A u) = conj(rhs), and A is never transposed.
    axes = varying_axes(rhs)
    u, aux = lax.custom_linear_solve(
        lambda u: _tie(tree.conj(product(u))),
        _tie(tree.conj(rhs)),
        solve=lambda _, c: vary(solve(tree.conj(c)), axes),
        transpose_solve=lambda _, c: vary(solve_transposed(tree.conj(c)), axes),
        symmetric=True,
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


def _run_derivative(
    policy: Policy, system: System, stopping: Stopping, rhs: Vector
) -> tuple[Vector, Outcome]:
    u, outcome = _run(system, rhs, None, stopping)
    if (report := policy.report) is not None:
        call_per_member(lambda code, *rest: report(Status(code), *rest), *outcome[:3])
    what = f"A derivative solve of {policy.name}"
    return enforce(policy.on_failure, u, outcome, stopping.fixed, what)


# Jitted so that the primal, tangent and transposed solves share one trace.
_run = jax.jit(tiled(lambda system, *args: system.solve(*args)))
