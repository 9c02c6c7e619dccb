"""How every solver gets its derivative: from its answer, and not from its steps.

A solver gives a function that solves, and one that finds the tangent of an answer.
Reverse mode and higher orders follow, since JAX transposes and differentiates that.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jcg._core.differentiation.policy import Policy
from jcg._core.differentiation.rules import Rules
from jcg._core.results.failure import Outcome, poison
from jcg._core.tracing.promotion import usual_promotion

T = TypeVar("T")
Solver = Callable[[Policy, Any, Rules], tuple[Any, Outcome]]


class Solved(NamedTuple):
    """The arguments of a `Solver`, and its results."""

    policy: Policy
    problem: Any
    rules: Rules
    answer: Any
    outcome: Outcome


def with_tangent(solve: Solver, tangent: Callable[[Solved, Any], Any]) -> Solver:
    """`solve`, compiled, whose answer has the derivative `tangent(solved, d_problem)`.

    The problem is a pytree of arrays, and some of its tangents are symbolic zeros. The
    outcome has no derivative. That of the answer is NaN if the policy says so.
    """
    solver = jax.custom_jvp(solve, nondiff_argnums=(0,))

    @functools.partial(solver.defjvp, symbolic_zeros=True)
    @usual_promotion()
    def rule(policy: Policy, primals: Any, tangents: Any) -> tuple[Any, Any]:
        (problem, rules), again = primals, functools.partial(solver, policy)

        def both() -> tuple[Any, Outcome, Any]:
            answer, outcome = _keeping_rules(again, problem, rules)
            solved = Solved(policy, problem, rules, answer, outcome)
            spoilt = policy.spoils_derivative(outcome, rules.primal)
            return answer, outcome, poison(tangent(solved, tangents[0]), spoilt)

        answer, outcome, change = _within(policy.axes, both)
        nothing = zero_from_primal(outcome, symbolic_zeros=True)
        return (answer, outcome), (change, nothing)

    return jax.jit(solver, static_argnums=0)


def is_constant(tangent: Any) -> bool:
    return all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangent))


def push_forward(
    function: Callable[[Any], Any], primal: Any, tangent: Any, jvp: Any = jax.jvp
) -> Any:
    """`jax.jvp` in only those leaves whose tangent is not a symbolic zero."""
    moving = jax.tree.map(lambda t: not isinstance(t, SymbolicZero), tangent)
    varied, fixed = eqx.partition(primal, moving)
    return jvp(
        lambda varied: function(eqx.combine(varied, fixed)),
        (varied,),
        (eqx.filter(tangent, moving),),
    )


def _within(axes: tuple[Any, ...], function: Callable[[], T]) -> T:
    """`function()`, with named axes whose vmap may end before a rule is traced."""
    if not axes:
        return function()
    trace = jax.make_jaxpr(jax.jit(function), axis_env=axes, return_shape=True)
    closed, like = trace()
    results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def _keeping_rules(function: Callable[..., T], *args: Any) -> T:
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
