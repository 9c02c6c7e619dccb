"""The user's function as one of fields, wherever its arrays lie."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jcg._core.tracing.placement import automatically, explicit_sharding
from jcg._core.tracing.staging import Staged
from jcg.precond._stencil.grid import Grid

T = TypeVar("T")


class OnFields(eqx.Module):
    """If the mesh has explicit axes, call it within `left_to_xla`."""

    function: Staged
    grid: Grid = eqx.field(static=True)

    def __call__(self, u: Array) -> Array:
        pairs = zip(self.grid.arrays(u), self.function.out_types, strict=True)
        arrays = [cast(array, like.dtype) for array, like in pairs]
        return self.grid.field(self._as_traced(arrays)).astype(u.dtype)

    def _as_traced(self, arrays: list[Array]) -> list[Array]:
        """The program holds the shardings that it was traced with."""
        if not (axes := self.function.out_types[0].sharding.mesh.explicit_axes):
            return self.function(arrays)
        leaves, tree = jax.tree.flatten((self.function, arrays))
        types: list[Any] = [var.aval for var in self.function.program.jaxpr.invars]
        traced = enumerate(like.sharding for like in types)
        specs = {j: at.spec for j, at in traced if not at.mesh.empty}

        def call(placed: dict[int, Array]) -> list[Array]:
            merged = (placed.get(j, leaf) for j, leaf in enumerate(leaves))
            function, v = jax.tree.unflatten(tree, merged)
            return function(v)

        within = jax.sharding.explicit_axes(call, axes=axes, in_sharding=(specs,))
        return within({j: leaves[j] for j in specs})

    def placed(self, function: Callable[["OnFields"], T]) -> T:
        """`function(self)`, whose fields are split as the grid is where they can be."""
        sharding = self.function.out_types[0].sharding
        if not sharding.mesh.explicit_axes:
            return function(self)
        whole = sharding.update(spec=jax.P())
        specs = [sharding.spec[axis] for axis in self.grid.axes[0]]

        def split(like: Any) -> Any:
            if (lead := like.ndim - len(specs)) < 1:
                return whole
            pairs = zip(like.shape[lead:], specs, strict=True)
            fitting = (None if n % whole.mesh.size else spec for n, spec in pairs)
            return whole.update(spec=jax.P(*[None] * lead, *fitting))

        types = jax.eval_shape(lambda: left_to_xla(function, whole, self))
        return left_to_xla(function, jax.tree.map(split, types), self)


def left_to_xla(function: Callable[..., T], out: Any, *args: Any) -> T:
    """`automatically`, but what is on no mesh stays so, as it was when A was traced."""
    placed, rest = eqx.partition(args, lambda x: explicit_sharding(x) is not None)
    return automatically(lambda x: function(*eqx.combine(x, rest)), out, placed)


def cast(x: Array, dtype: Any) -> Array:
    return (x if jnp.issubdtype(dtype, jnp.complexfloating) else x.real).astype(dtype)
