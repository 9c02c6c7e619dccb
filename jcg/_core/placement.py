"""What can be known, while tracing, about where arrays live."""

from typing import Any

import equinox as eqx
import jax


def is_traced(tree: Any) -> bool:
    """Whether any leaf is subject to a transformation such as jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def may_be_spread(tree: Any) -> bool:
    """Whether some leaf could be split over devices.

    Joining or slicing such arrays would gather them. The compiler may shard a traced
    array without its type saying so, so with several devices the answer is yes.
    """
    arrays = filter(eqx.is_array, jax.tree.leaves(tree))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return jax.device_count() > 1 or any(mesh.size > 1 for mesh in meshes)
