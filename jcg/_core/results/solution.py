"""What a solver returns."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jcg._core.results.status import Cause, Status, explain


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
        """Whether `residual_norm` meets the tolerance."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        """Each status present with its cause and remedy. Not available under jit."""
        members = np.broadcast(self.status, self._cause)
        present = sorted({(int(status), int(cause)) for status, cause in members})
        return "\n".join(f"{Status(s).name}: {explain(s, c)}" for s, c in present)

    def __repr__(self) -> str:
        names = (f.name for f in dataclasses.fields(self) if f.name != "_cause")
        fields = {name: getattr(self, name) for name in names}
        shown = {k: _describe(v) for k, v in fields.items() if v is not None}
        if _is_concrete(self.status) and self.status.dtype.kind == "i":
            shown["status"] = _tally(self.status)
        body = ", ".join(f"{name}={text}" for name, text in shown.items())
        return f"{type(self).__name__}({body})"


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
