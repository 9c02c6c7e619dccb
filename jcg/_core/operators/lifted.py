"""The operators that this package hands out, which are pytrees of arrays."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jcg._core.tracing.promotion import usual_promotion
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors.space import Space
from jcg._core.vectors.vec import Vector


class Lifted(eqx.Module):
    """A function from pytrees to like ones, itself a pytree that holds only arrays.

    It acts on the inexact arrays of its argument, and passes the other leaves through.
    """

    function: Staged

    @classmethod
    def of(cls, function: Callable[[Any], Any], like: Any) -> "Lifted":
        space = Space.of(like, "like", join=False)
        example = space.unpack(space.pack(like, "like"))

        def apply(leaves: Vector) -> Vector:
            result = space.pack(function(space.unpack(leaves)), "The operator's result")
            return [r.astype(v.dtype) for r, v in zip(result, leaves, strict=True)]

        leaves = jax.tree.leaves(eqx.filter(example, eqx.is_inexact_array))
        return cls(stage(apply, leaves, with_numbers=True))

    def __call__(self, v: Any) -> Any:
        arrays, rest = eqx.partition(v, eqx.is_inexact_array)
        leaves, treedef = jax.tree.flatten(arrays)
        expected = self.function.out_types
        if [x.shape for x in leaves] != [x.shape for x in expected]:
            raise ValueError(
                f"This operator was made for arrays like {expected}; "
                f"got {eqx.tree_pformat(v)}."
            )
        return eqx.combine(jax.tree.unflatten(treedef, self._apply(leaves)), rest)

    @usual_promotion()
    def _apply(self, v: Vector) -> Vector:
        """A function of real arrays acts on the two parts of complex ones in turn."""
        kept, beyond, is_wider = [], [], False
        for part, expected in zip(v, self.function.out_types, strict=True):
            splits = jnp.iscomplexobj(part) and expected.dtype.kind != "c"
            kept.append(jnp.asarray(part.real if splits else part, expected.dtype))
            beyond.append(
                jnp.asarray(part.imag if splits else 0 * part, expected.dtype)
            )
            is_wider |= splits
        result = self.function(kept)
        if not is_wider:
            return result
        return [p + 1j * q for p, q in zip(result, self.function(beyond), strict=True)]
