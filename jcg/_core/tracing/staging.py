"""Functions traced once and turned into pytrees.

A closure hides its arrays from JAX's custom derivative and batching rules. `stage`
lifts them all out, leaving a program that compares by what it computes. So a fresh
closure reuses compiled code, and one whose captured values changed is never stale.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
from jax.extend import core

from jcg._core.tracing.fingerprint import fingerprint, has_rules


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
        made = (var.aval for eqn in _nested(self.jaxpr) for var in eqn.outvars)
        return max(map(nbytes, made), default=0)

    @property
    def is_reverse_only(self) -> bool:
        """Whether a linear program holds a `custom_vjp`, which it cannot then run."""
        return any("bwd" in eqn.params for eqn in _nested(self.jaxpr))

    @property
    def multiplies_matrices(self) -> bool:
        names = {eqn.primitive.name for eqn in _nested(self.jaxpr)}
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
        reached = set(map(id, jaxpr.invars[len(self.captured) :]))
        for eqn in jaxpr.eqns:
            if not reached.isdisjoint(map(id, eqn.invars)):
                reached.update(map(id, eqn.outvars))
        return reached.isdisjoint(map(id, jaxpr.outvars))

    def for_values_only(self) -> "Staged":
        """The same function, which may share code with one that has other rules.

        It must never be differentiated or transposed.
        """
        jaxpr, out_tree = self.program.jaxpr, self.program.out_tree
        if not has_rules(jaxpr):
            return self
        return Staged(self.captured, Program(jaxpr, out_tree, with_rules=False))

    def __call__(self, *args: Any) -> Any:
        inputs = [*self.captured, *jax.tree.leaves(args)]
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, (), *inputs)
        return self.program.out_tree.unflatten(outputs)


def stage(
    function: Callable[..., Any], *examples: Any, with_rules: bool = True
) -> Staged:
    """Trace `function` on arguments like `examples`.

    Without `with_rules` the result is `for_values_only`.
    """
    # The new lambda keeps JAX from answering with an earlier trace of `function`.
    trace = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
    closed, out = trace(*examples)
    jaxpr = closed.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return Staged(
        list(closed.consts),
        Program(jaxpr, jax.tree.structure(out), with_rules=with_rules),
    )


def nbytes(array: Any) -> int:
    """The size of an array or its type. Tokens have none."""
    return array.size * array.dtype.itemsize if hasattr(array, "dtype") else 0


def _nested(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from _nested(inner)
