"""Functions traced once and turned into pytrees.

A closure hides its arrays from JAX's custom derivative and batching rules. `stage`
lifts them all out, leaving a program that compares by what it computes. So a fresh
closure reuses compiled code, and one whose captured values changed is never stale.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from jcg._core.placement import is_traced

# Parameters that hold custom derivative rules. They are new objects at every trace.
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})


class Program:
    """A jaxpr without constants, equal to any other that computes the same thing."""

    def __init__(self, jaxpr: core.Jaxpr, out_tree: Any, *, differentiable: bool):
        self.jaxpr = jaxpr
        self.out_tree = out_tree
        ignored = frozenset() if differentiable else _RULES
        self._key = (_fingerprint(jaxpr, ignored), out_tree)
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

    def __call__(self, *args: Any) -> Any:
        inputs = [*self.captured, *jax.tree.leaves(args)]
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, (), *inputs)
        return self.program.out_tree.unflatten(outputs)


def stage(function: Callable[..., Any], *examples: Any) -> Staged:
    """Trace `function` on arguments like `examples`."""
    # The new lambda keeps JAX from answering with an earlier trace of `function`.
    trace = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
    closed, out = trace(*examples)
    jaxpr = closed.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    captured = list(closed.consts)
    out_tree = jax.tree.structure(out)
    return Staged(
        captured, Program(jaxpr, out_tree, differentiable=is_traced(captured))
    )


def _fingerprint(value: Any, ignored: frozenset[str]) -> Any:
    """A key that two jaxprs, or two of their parameters, share only if they agree."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        constants = tuple(map(id, getattr(value, "consts", ())))
        jaxpr = value.jaxpr if isinstance(value, core.ClosedJaxpr) else value
        return constants, *_equations(jaxpr, ignored)
    if isinstance(value, tuple | list):
        return tuple(_fingerprint(item, ignored) for item in value)
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


def _equations(jaxpr: core.Jaxpr, ignored: frozenset[str]) -> Iterator[Hashable]:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    yield tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    for eqn in jaxpr.eqns:
        params = [item for item in eqn.params.items() if item[0] not in ignored]
        atoms = tuple(map(name, [*eqn.invars, *eqn.outvars]))
        yield eqn.primitive, atoms, _fingerprint(params, ignored)
    yield tuple(map(name, jaxpr.outvars))


def nbytes(array: Any) -> int:
    """The size of an array or its type. Tokens have none."""
    return array.size * array.dtype.itemsize if hasattr(array, "dtype") else 0


def _nested(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from _nested(inner)
