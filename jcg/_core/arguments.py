"""Checks on the user's simple arguments."""

from typing import Any, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jcg._core.tracing.placement import is_traced

_MAX_COUNT = 2**31 - 1


def as_scalar(value: Any, dtype: Any) -> Any:
    """`value` with a definite dtype, left on the host if it is there."""
    if isinstance(value, jax.Array):
        return value.astype(dtype)
    return np.asarray(value, dtype)


def check_tolerance(value: Any, name: str) -> None:
    """Require a real scalar that, if it is known, is not negative."""
    if not _is_scalar(value, jnp.floating, jnp.integer):
        raise TypeError(f"{name} must be a real scalar; got {value!r}.")
    if not is_traced(value) and not float(value) >= 0:
        raise ValueError(f"{name} must be zero or positive; got {value}.")


def check_diagonal(value: Any, name: str, n: int) -> None:
    """Require a scalar or n entries, which are real and, if known, not negative."""
    if not isinstance(value, np.ndarray | jax.Array) or not value.ndim:
        return check_tolerance(value, name)
    if value.shape != (n,) or jnp.iscomplexobj(value):
        raise ValueError(
            f"{name} must be a real scalar or have shape ({n},); got {value.dtype} "
            f"with shape {value.shape}."
        )
    if not is_traced(value) and len(bad := np.flatnonzero(~(np.asarray(value) >= 0))):
        raise ValueError(
            f"{name} must be zero or positive, but entry {bad[0]} is {value[bad[0]]}."
        )


def as_columns(v: Any, shape: tuple[int, int], kind: str) -> jax.Array:
    """The vector, or the columns, that a `kind` of matrix is to multiply."""
    v = jnp.asarray(v)
    if v.ndim not in (1, 2) or v.shape[0] != shape[1]:
        raise ValueError(
            f"A {kind} matrix of shape {shape} multiplies arrays of shape "
            f"({shape[1]},) or ({shape[1]}, k); got {v.shape}."
        )
    return v


def as_count(value: Any, name: str) -> Any:
    """A limit on steps or evaluations as an int32, which may be traced."""
    if jax.export.is_symbolic_dim(value):
        return at_most(value)
    if not _is_scalar(value, jnp.integer):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if is_traced(value):
        most = min(_MAX_COUNT, jnp.iinfo(value.dtype).max)
        return jnp.minimum(value, most).astype(jnp.int32)
    if int(value) < 0:
        raise ValueError(f"{name} must be zero or positive; got {value}.")
    return np.asarray(min(int(value), _MAX_COUNT), np.int32)


def at_most(count: Any, most: int = _MAX_COUNT) -> Any:
    """A count that follows from a shape, which under `jax.export` may be symbolic."""
    if jax.export.is_symbolic_dim(count):
        return jnp.minimum(jnp.asarray(count, jnp.result_type(int)), most).astype(
            "int32"
        )
    return min(count, most)


def check_size(value: Any, name: str, most: int | None = None) -> int:
    """Require a positive integer that is known while tracing, since it sets a shape."""
    if is_traced(value) or not _is_scalar(value, jnp.integer):
        raise TypeError(f"{name} must be a Python integer; got {value!r}.")
    if value < 1 or (most is not None and value > most):
        bound = "" if most is None else f" no greater than the size of A, {most}"
        raise ValueError(f"{name} must be a positive integer{bound}; got {value}.")
    return int(value)


def _is_scalar(value: Any, *kinds: Any) -> bool:
    if not isinstance(value, int | float | np.generic | np.ndarray | jax.Array):
        return False
    dtype = getattr(value, "dtype", type(value))
    return np.ndim(value) == 0 and any(jnp.issubdtype(dtype, kind) for kind in kinds)


def check_function(fun: Any, args: Any) -> None:
    """Require a function, and a tuple of further arguments for it."""
    if not callable(fun):
        raise TypeError(f"fun must be a function; got {type(fun).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple; got {type(args).__name__}. Write args=(value,)."
        )


def split_aux(result: Any, has_aux: bool) -> tuple[Any, Any]:
    """What the user's function returned, as its value and its `aux` or None."""
    if not has_aux:
        return result, None
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(
            "With has_aux=True, fun must return a pair (value, aux); got "
            f"{eqx.tree_pformat(result)}."
        )
    return result[0], result[1]


def check_choice(value: Any, choices: Any, name: str) -> None:
    """Require one of the strings of a `Literal` type."""
    if not isinstance(value, str) or value not in get_args(choices):
        listed = ", ".join(map(repr, get_args(choices)))
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")
