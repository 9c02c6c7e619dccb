"""What a solver returns."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.results.status import Cause, Status, explain

# The leaves of a `Solution` are a stored format, which has no leaf for the error. So it
# shares an int32 with the cause, as the upper bits of a float32, counted down from
# those of infinity. A solution that was stored without it then has no estimate.
_CAUSE_BITS, _INFINITY = np.int32(0xFF), np.int32(0x7F800000)


class Solution(eqx.Module):
    """The answer of a solver, and how far it can be trusted. A pytree.

    Under `jax.vmap` every field gains the batch axis, and each member has its own
    status and step count.

    Attributes:
        x: The answer, with the structure and dtypes of the input. It is all NaN when
            the status is `NONFINITE`.
        status: An integer array that compares with the members of `Status`. To see
            its name, print the solution or `Status(solution.status)`.
        steps: The number of steps taken.
        residual_norm: The quantity that the tolerance bounds, recomputed at `x`.
        history: The record of each step if `history` was asked for, else None.
    """

    x: Any
    status: Array
    steps: Array
    residual_norm: Array
    history: Any
    _cause: Array = eqx.field(kw_only=True, default=np.int32(Cause.UNKNOWN))

    @property
    def converged(self) -> Array:
        """Whether the tolerance is met, or if none was given, x is right."""
        return self.status == Status.CONVERGED

    @property
    def error(self) -> Array:
        """An estimate of ‖x - x*‖ / ‖x‖, in float32. It is inf where there is none."""
        bits = _INFINITY - (jnp.asarray(self._cause, "int32") & ~_CAUSE_BITS)
        return lax.bitcast_convert_type(bits, "float32")

    @property
    def message(self) -> str:
        """Each status present with its cause and remedy. Not available under jit."""
        members = np.broadcast(self.status, cause_of(self))
        present = sorted({(int(status), int(cause)) for status, cause in members})
        return "\n".join(f"{Status(s).name}: {explain(s, c)}" for s, c in present)

    def __repr__(self) -> str:
        names = (f.name for f in dataclasses.fields(self) if f.name != "_cause")
        fields = {name: getattr(self, name) for name in names}
        if eqx.is_array(self._cause) and self._cause.dtype == np.int32:
            fields = (
                {k: fields.pop(k) for k in list(fields)[:4]}
                | {"error": self.error}
                | fields
            )
        shown = {k: _describe(v) for k, v in fields.items() if v is not None}
        if _is_concrete(self.status) and self.status.dtype.kind == "i":
            shown["status"] = _tally(self.status)
        body = ", ".join(f"{name}={text}" for name, text in shown.items())
        return f"{type(self).__name__}({body})"


def with_error(cause: Array, error: Array | None) -> Array:
    """The `_cause` of a solution that has this `error`, which is rounded up."""
    if error is None:
        return cause
    error = jnp.fmin(abs(error.astype("float32")), np.float32(np.inf))
    return cause | (_INFINITY - lax.bitcast_convert_type(error, "int32")) & ~_CAUSE_BITS


def cause_of(solution: Solution) -> Any:
    """The `Cause` of each member, on the host."""
    return np.asarray(solution._cause) & _CAUSE_BITS


def _is_concrete(value: Any) -> bool:
    return eqx.is_array(value) and not isinstance(value, jax.core.Tracer)


def _describe(value: Any) -> str:
    """Scalars by their value, everything else by its shape."""
    if _is_concrete(value) and value.ndim == 0:
        number = value.item()
        return str(number) if isinstance(number, int) else f"{number:.3g}"
    return eqx.tree_pformat(value, width=10_000)


def _tally(status: Array) -> str:
    if status.ndim == 0:
        return Status(int(status)).name
    pairs = zip(*np.unique(status, return_counts=True), strict=True)
    return "{" + ", ".join(f"{Status(code).name}: {n}" for code, n in pairs) + "}"
