"""Keys that two traced programs share only if they compute the same thing.

A parameter is compared by value only if its type is listed here. Any other ties the key
to the very jaxpr that holds it, so code is reused only where JAX reuses its trace.

A custom derivative rule is a new object at every trace, and hides what it captured. So
it is compared by the program that it traces to, as are those within, until they repeat.
"""

import contextlib
import hashlib
import types
from collections.abc import Hashable, Iterator
from enum import Enum
from typing import Any, Literal

import jax
import numpy as np
from jax.extend import core

WITH_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
# Immutable types whose == can be trusted. JAX exports only some of its own.
_VALUES = {types.NoneType, bool, int, str, bytes, type}
_JAX_VALUES = {
    *("ShapedArray", "PyTreeDef", "FTTuple", "PRNGImpl", "HashableArray", "Device"),
    *("P", "PartitionSpec", "Mesh", "AbstractMesh", "UnspecifiedValue"),
    *("NamedSharding", "SingleDeviceSharding"),
}
# Rules that still call new rules at this depth are taken to be like no others.
_DEEPEST = 3

# The keys of the rules being read, from the outermost, or what to do if none is read.
_Rules = tuple[Hashable, ...] | Literal["ignored", "opaque"]


def fingerprint(jaxpr: core.Jaxpr, *, with_rules: bool) -> Hashable:
    """The key of what `jaxpr` computes and, `with_rules`, of its derivatives too."""
    return tuple(_program(jaxpr, () if with_rules else "ignored"))


def _same(value: Any) -> Hashable:
    """A bound method keeps its object alive, and compares it by identity."""
    return types.MethodType(id, value)


def _program(program: Any, rules: _Rules) -> Iterator[Hashable]:
    jaxpr = program.jaxpr if isinstance(program, core.ClosedJaxpr) else program
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    yield tuple(map(_contents, getattr(program, "consts", ())))
    yield tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    for eqn in jaxpr.eqns:
        # The context holds settings, such as which random bits a key gives.
        yield eqn.primitive, tuple(map(name, [*eqn.invars, *eqn.outvars])), eqn.ctx
        params, within = dict(eqn.params), rules
        if eqn.primitive.name in WITH_RULES and rules != "opaque":
            yield None if isinstance(rules, str) else _rule(eqn, rules)
            params, within = {k: params[k] for k in params.keys() - _RULES}, "ignored"
        elif eqn.primitive.name == "jit" and rules != "ignored":
            within = "opaque"  # JAX traces it once, and its rules with it.
        elif eqn.primitive.name == "remat2" and params.get("policy"):
            yield _same(params.pop("policy"))  # It changes no value.
        yield tuple((key, _key(params[key], within, jaxpr)) for key in sorted(params))
    yield tuple(map(name, jaxpr.outvars))


def _key(value: Any, rules: _Rules, holder: core.Jaxpr) -> Hashable:
    """The key of a parameter of an equation in `holder`."""
    kind: Any = type(value)
    name = kind.__name__ if kind.__module__.split(".")[0] in ("jax", "jaxlib") else None
    if kind in _VALUES or name in _JAX_VALUES or issubclass(kind, np.dtype | Enum):
        return kind, value
    if kind in (float, complex) or isinstance(value, np.generic):
        return kind, _contents(value)  # == would take -0.0 for 0.0.
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return tuple(_program(value, rules))
    if kind is dict or name == "FrozenDict":
        return kind, _key(list(value.items()), rules, holder)
    if kind in (tuple, list, frozenset) or (name and isinstance(value, tuple)):
        return kind, *(_key(item, rules, holder) for item in value)
    if name == "_FlatCallback" and hasattr(value, "__dataclass_fields__"):
        return kind, *(_callee(getattr(value, k)) for k in value.__dataclass_fields__)
    return _same(holder)


def _callee(value: Any) -> Hashable:
    """Compiled code calls the object itself, and so sees any change in its state."""
    by_parts = types.MethodType | types.BuiltinMethodType | jax.tree_util.PyTreeDef
    return value if isinstance(value, by_parts) else _same(value)


def _contents(value: Any) -> Hashable:
    """NumPy's arrays may change after they are compiled in, so those are read."""
    if isinstance(value, jax.Array | jax.Ref):
        return _same(value)
    array = np.asarray(value)
    return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()


def _rule(eqn: core.JaxprEqn, outer: tuple[Hashable, ...]) -> Hashable:
    # A rule refuses a tangent for what it closed over, which comes first.
    for skipped in range(eqn.params.get("num_consts", 0), len(eqn.invars)):
        # The user's rule may raise anything, and the solve may never need it.
        with contextlib.suppress(Exception):
            derivative = _derivative(eqn, skipped)
            break
    else:
        return object()
    shallow = skipped, *_program(derivative, "ignored")
    if shallow in outer:
        return outer.index(shallow)
    if len(outer) == _DEEPEST:
        return object()
    return skipped, *_program(derivative, (*outer, shallow))


def _derivative(eqn: core.JaxprEqn, skipped: int) -> core.ClosedJaxpr:
    """What the rule of one equation traces to, with its first operands constant."""

    def differentiate(*args: Any) -> Any:
        moving = [
            index
            for index, arg in enumerate(args)
            if index >= skipped and jax.dtypes.issubdtype(arg.dtype, np.inexact)
        ]

        def call(*values: Any) -> Any:
            given = dict(enumerate(args)) | dict(zip(moving, values, strict=True))
            return jax.core.eval_jaxpr(alone, (), *given.values())

        values = [args[index] for index in moving]
        if "bwd" not in eqn.params:
            return jax.jvp(call, values, values)
        result, pull_back = jax.vjp(call, *values)
        return result, pull_back(result)

    variables: list[Any] = [core.Var(atom.aval) for atom in eqn.invars]
    alone = jax.make_jaxpr(lambda: ())().jaxpr.replace(
        invars=variables,
        outvars=eqn.outvars,
        eqns=[eqn.replace(invars=variables)],
        effects=eqn.effects,
    )
    return jax.make_jaxpr(differentiate)(*(atom.aval for atom in eqn.invars))
