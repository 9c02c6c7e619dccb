"""Functions traced once and turned into pytrees.

A closure hides its arrays from JAX's custom derivative and batching rules. `stage`
lifts them all out, leaving a program that compares by what it computes. So a fresh
closure reuses compiled code, and one whose captured values changed is never stale.
"""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core

from jcg._core.tracing.capturing import (
    capture_numbers,
    capture_reads,
    depending_on,
    equations,
    has_references,
)
from jcg._core.tracing.fingerprint import WITH_RULES, fingerprint
from jcg._core.tracing.placement import is_traced
from jcg._core.tracing.precision import at_full_precision


class Program:
    """A jaxpr without constants, equal to any other that computes the same thing."""

    def __init__(self, jaxpr: core.Jaxpr, out_tree: Any, *, with_rules: bool = True):
        self.jaxpr, self.out_tree = jaxpr, out_tree
        # Made now, since what a rule captured may have changed by the next comparison.
        self._key = fingerprint(jaxpr, with_rules=with_rules), out_tree
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    @property
    def largest_temporary(self) -> int:
        """The bytes of the largest array that the program makes."""
        made = (var.aval for eqn in equations(self.jaxpr) for var in eqn.outvars)
        return max(map(nbytes, made), default=0)

    @property
    def is_reverse_only(self) -> bool:
        """Whether a linear program holds a `custom_vjp`, which it cannot then run."""
        return any("bwd" in eqn.params for eqn in equations(self.jaxpr))

    @property
    def vmap_axes(self) -> set[Hashable]:
        """The named axes that it reduces over, other than those of devices."""
        return _vmap_axes(self.jaxpr)

    @property
    def mesh_axes(self) -> set[Hashable]:
        """The axes of an enclosing `shard_map` along which it communicates."""
        return _named_axes(self.jaxpr) - _vmap_axes(self.jaxpr)

    @property
    def result_bytes(self) -> int:
        return sum(nbytes(result.aval) for result in self.jaxpr.outvars)

    @property
    def multiplies_matrices(self) -> bool:
        names = {eqn.primitive.name for eqn in equations(self.jaxpr)}
        return not names.isdisjoint({"dot_general", "conv_general_dilated"})


class Staged(eqx.Module):
    """A function of fixed argument types, whose leaves are all that it captured."""

    captured: list[Any]
    program: Program = eqx.field(static=True)

    @property
    def out_types(self) -> Any:
        """The type of each array of the result, in a pytree like it."""
        types = [var.aval for var in self.program.jaxpr.outvars]
        return self.program.out_tree.unflatten(types)

    @property
    def varying_axes(self) -> frozenset[Hashable]:
        """The axes of an enclosing `shard_map` along which the result may differ."""
        types = jax.tree.leaves(self.out_types)
        return frozenset().union(*(t.manual_axis_type.varying for t in types))

    @property
    def is_constant(self) -> bool:
        """Whether no operation leads from the arguments to the result."""
        jaxpr = self.program.jaxpr
        reached = depending_on(jaxpr.invars[len(self.captured) :], jaxpr)
        return reached.isdisjoint(map(id, jaxpr.outvars))

    @property
    def joins_arguments(self) -> bool:
        """Whether the arguments of a vmap's members meet in a reduction over it."""
        jaxpr = self.program.jaxpr
        reached = depending_on(jaxpr.invars[len(self.captured) :], jaxpr)
        joining = filter(_vmap_axes, jaxpr.eqns)
        return any(not reached.isdisjoint(map(id, eqn.invars)) for eqn in joining)

    def for_values_only(self) -> "Staged":
        """The same function, which may share code with one that has other rules.

        It must never be differentiated or transposed.
        """
        jaxpr, out_tree = self.program.jaxpr, self.program.out_tree
        if WITH_RULES.isdisjoint(eqn.primitive.name for eqn in equations(jaxpr)):
            return self
        return Staged(self.captured, Program(jaxpr, out_tree, with_rules=False))

    def __call__(self, *args: Any) -> Any:
        inputs = [*self.captured, *jax.tree.leaves(args)]
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, (), *inputs)
        return self.program.out_tree.unflatten(outputs)


def stage(
    function: Callable[..., Any],
    *examples: Any,
    with_rules: bool = True,
    with_numbers: bool = False,
) -> Staged:
    """Trace `function` on arguments like `examples`.

    Without `with_rules` the result is `for_values_only`. Python floats are captured as
    arrays are `with_numbers`, and outside `jit`, where a sweep over one would otherwise
    compile again and again. Products that name no precision are given the highest.
    """
    jaxpr, captured, out_tree = _trace(function, examples)
    if has_references(captured):
        with jax.disable_jit():  # This opens up the function's own jits and scans.
            jaxpr, captured, _ = _trace(function, examples)
    if has_references(captured):
        raise TypeError(
            "A function given to a solver reads a jax.Ref inside a branch, a while "
            "loop, a checkpoint or a custom rule, or at a place that depends on its "
            "argument. Read the whole of it before that."
        )
    if with_numbers or not is_traced(jnp.zeros(())):
        jaxpr, captured = capture_numbers(jaxpr, captured)
    return Staged(captured, Program(jaxpr, out_tree, with_rules=with_rules))


def _trace(
    function: Callable[..., Any], examples: tuple[Any, ...]
) -> tuple[core.Jaxpr, list[Any], Any]:
    # The new lambda keeps JAX from answering with an earlier trace of `function`.
    trace = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
    closed, out = trace(*examples)
    jaxpr, captured = at_full_precision(closed.jaxpr), list(closed.consts)
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    if has_references(captured):
        jaxpr, captured = capture_reads(jaxpr, captured)
    return jaxpr, captured, jax.tree.structure(out)


def _named_axes(code: core.Jaxpr | core.JaxprEqn) -> set[Hashable]:
    return {effect.name for effect in code.effects if hasattr(effect, "name")}


def _vmap_axes(code: core.Jaxpr | core.JaxprEqn) -> set[Hashable]:
    return _named_axes(code) - set(jax.sharding.get_abstract_mesh().manual_axes)


def programs_in(tree: Any) -> list[Program]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Staged))
    return [node.program for node in nodes if isinstance(node, Staged)]


def nbytes(array: Any) -> int:
    """The size of an array or its type. Tokens have none."""
    return array.size * array.dtype.itemsize if hasattr(array, "dtype") else 0
