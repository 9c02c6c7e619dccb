"""A function of scalars, rewritten so that it makes no small array.

Mapped over all pairs of points, a sum over a few features is the innermost loop, which
XLA does not vectorise. Written out term by term it is ten times as fast. So a small
array is held here as a NumPy array of scalars, for as long as its operations allow.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jcg._core.tracing.placement import is_symbolic

# Each scalar is an operation to compile, so an array with more stays as it is.
_MOST_SCALARS = 64

_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "select_n"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p"),
    *("sin", "cos", "tanh", "logistic", "real", "imag", "conj", "convert_element_type"),
    *("eq", "ne", "lt", "le", "gt", "ge"),
}
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_prod": lax.mul}


def is_small(shape: tuple[Any, ...]) -> bool:
    return not is_symbolic((), *shape) and 0 < math.prod(shape) <= _MOST_SCALARS


def unrolled(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, which must return one array."""
    closed = jax.make_jaxpr(lambda *args: function(*args))(*args)
    leaves = [x if x.ndim else _scalars([x], ()) for x in jax.tree.leaves(args)]
    (result,) = _run(closed, leaves)
    return _joined(result)


def _run(closed: Any, args: list[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True)
    )

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        operands, results = list(map(read, eqn.invars)), None
        if any(map(_is_apart, operands)):
            results = _by_scalars(eqn, operands)
        if results is None:
            results = _as_it_is(jaxpr, eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _by_scalars(eqn: core.JaxprEqn, operands: list[Any]) -> list[Any] | None:
    """The results of an operation, or None if it needs whole arrays."""
    name, params = eqn.primitive.name, eqn.params
    if name == "jit":
        return _run(params["jaxpr"], operands)
    types: list[Any] = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    if not all(is_small(t.shape) for t in types) or len(eqn.outvars) != 1:
        return None
    shape, dtype = types[-1].shape, types[-1].dtype
    first, *_ = parts = list(map(_apart, operands))
    if name in _ELEMENTWISE:
        params = params | {k: None for k in params if k.endswith("sharding")}
        groups = zip(*(np.broadcast_to(x, shape).flat for x in parts), strict=True)
        return [_scalars((eqn.primitive.bind(*g, **params) for g in groups), shape)]
    if name in _REDUCTIONS:
        axes = params["axes"]
        rows = np.moveaxis(first, axes, range(-len(axes), 0)).reshape(
            math.prod(shape), -1
        )
        return [_scalars((functools.reduce(_REDUCTIONS[name], r) for r in rows), shape)]
    # A product of narrow or mixed types has its own rules for rounding and overflow.
    is_plain = dtype.itemsize >= 4 and all(t.dtype == dtype for t in types)
    if name == "dot_general" and is_plain and not params["dimension_numbers"][1][0]:
        sums = np.tensordot(first, parts[1], params["dimension_numbers"][0])
        return [_scalars(sums.flat, shape)]
    moved = _moved(name, params, parts, shape)
    return None if moved is None else [moved]


def _moved(name: str, params: Any, parts: list[Any], shape: tuple[int, ...]) -> Any:
    """The result of an operation that only moves entries about."""
    match name:
        case "squeeze" | "reshape" if name == "squeeze" or not params["dimensions"]:
            return parts[0].reshape(shape)
        case "broadcast_in_dim":
            new = set(range(len(shape))) - set(params["broadcast_dimensions"])
            return np.broadcast_to(np.expand_dims(parts[0], tuple(new)), shape)
        case "slice" if shape:
            ends = params["start_indices"], params["limit_indices"]
            steps = params["strides"] or len(shape) * [1]
            return parts[0][tuple(map(slice, *ends, steps))]
        case "concatenate":
            return np.concatenate(parts, params["dimension"])
        case "stack":
            return np.stack(parts, params["axis"])
    return None


def _as_it_is(jaxpr: core.Jaxpr, eqn: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    pairs = zip(eqn.invars, operands, strict=True)
    given = {v: _joined(x) for v, x in pairs if not isinstance(v, core.Literal)}
    alone = jaxpr.replace(
        constvars=[], invars=list(given), outvars=eqn.outvars, eqns=[eqn]
    )
    results = jax.core.eval_jaxpr(alone, (), *given.values())
    if not any(map(_is_apart, operands)):
        return results
    return [_apart(x) if is_small(x.shape) else x for x in results]


def _is_apart(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _scalars(scalars: Iterable[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(scalars, object).reshape(shape)


def _apart(value: Any) -> np.ndarray:
    if _is_apart(value):
        return value
    shape = np.shape(value)
    return _scalars(jnp.unstack(jnp.ravel(value)) if shape else [value], shape)


def _joined(value: Any) -> Any:
    if not _is_apart(value):
        return value
    return (
        jnp.stack(list(value.flat)).reshape(value.shape) if value.ndim else value.item()
    )
