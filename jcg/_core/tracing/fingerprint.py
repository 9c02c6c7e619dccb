"""Keys that two traced programs share only if they compute the same thing.

A custom derivative rule is a new Python object at every trace, and hides what it
captured. So a rule is compared by the program that it traces to, and so are the rules
within that program, until they repeat.
"""

import contextlib
import dataclasses
import hashlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
# Rules that still call new rules at this depth are taken to be like no others.
_DEEPEST = 3


def fingerprint(jaxpr: core.Jaxpr, *, with_rules: bool) -> Hashable:
    """The key of what `jaxpr` computes and, `with_rules`, of its derivatives too."""
    return (_Reader(expanding=()) if with_rules else _Reader()).key(jaxpr)


def has_rules(jaxpr: core.Jaxpr) -> bool:
    return any(any(_rules_within(eqn)) for eqn in jaxpr.eqns)


class _Same:
    """Equal only for the same object, which it keeps alive."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


@dataclasses.dataclass(frozen=True)
class _Reader:
    """Makes keys.

    Attributes:
        expanding: The keys of the rules that are being read, from the outermost. None
            if rules are ignored.
    """

    expanding: tuple[Hashable, ...] | None = None

    def key(self, value: Any) -> Any:
        """The key of a jaxpr, or of a parameter of one of its equations."""
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            constants = tuple(map(_Same, getattr(value, "consts", ())))
            jaxpr = value.jaxpr if isinstance(value, core.ClosedJaxpr) else value
            return constants, *self._equations(jaxpr)
        if isinstance(value, tuple | list):
            return tuple(map(self.key, value))
        try:
            hash(value)
        except TypeError:
            return object()
        return type(value), value

    def _equations(self, jaxpr: core.Jaxpr) -> Iterator[Hashable]:
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, core.Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, numbers.setdefault(atom, len(numbers))

        yield tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
        for eqn in jaxpr.eqns:
            atoms = tuple(map(name, [*eqn.invars, *eqn.outvars]))
            # The context holds settings, such as which random bits a key gives.
            yield eqn.primitive, atoms, eqn.ctx, self._parameters(eqn)
        yield tuple(map(name, jaxpr.outvars))

    def _parameters(self, eqn: core.JaxprEqn) -> Hashable:
        plain = [item for item in eqn.params.items() if item[0] not in _RULES]
        if self.expanding is None:
            return self.key(plain)
        if eqn.primitive.name == "jit":
            # JAX traces a jitted function once, so there the same rule is one object.
            return _Reader().key(plain), tuple(_rules_within(eqn))
        if _RULES.isdisjoint(eqn.params):
            return self.key(plain)
        return _Reader().key(plain), self._rule(eqn, self.expanding)

    def _rule(self, eqn: core.JaxprEqn, expanding: tuple[Hashable, ...]) -> Hashable:
        if eqn.primitive.name == "custom_lin":  # A linearised custom_vjp cannot run.
            return object()
        # A rule refuses a tangent for what it closed over, which comes first.
        for skipped in range(eqn.params["num_consts"], len(eqn.invars)):
            with contextlib.suppress(Exception):
                derivative = _derivative(eqn, skipped)
                break
        else:
            return object()
        constants = tuple(map(_contents, derivative.consts))
        shallow = constants, *_Reader()._equations(derivative.jaxpr)
        if shallow in expanding:
            return expanding.index(shallow)
        if len(expanding) == _DEEPEST:
            return object()
        return constants, *_Reader((*expanding, shallow))._equations(derivative.jaxpr)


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


def _rules_within(eqn: core.JaxprEqn) -> Iterator[_Same]:
    yield from (_Same(rule) for name, rule in eqn.params.items() if name in _RULES)
    for inner in core.jaxprs_in_params(eqn.params):
        for nested in inner.eqns:
            yield from _rules_within(nested)


def _contents(value: Any) -> Hashable:
    """JAX's arrays never change, but NumPy's may, so those are read."""
    if isinstance(value, jax.Array):
        return _Same(value)
    array = np.asarray(value)
    return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
