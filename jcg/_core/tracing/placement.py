"""What can be known, while tracing, about arrays and where they live."""

import contextlib
import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    """Whether any leaf is subject to a transformation such as jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_symbolic(tree: Any, *sizes: Any) -> bool:
    """Whether `jax.export` has left open the size of some leaf, or one of `sizes`."""
    shapes = (getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(tree))
    return any(map(jax.export.is_symbolic_dim, itertools.chain(sizes, *shapes)))


def meshes(tree: Any) -> list[Any]:
    """The meshes over which the leaves could be split, as far as their types say.

    An array with none may yet be split over the mesh that is set. Within a `shard_map`
    it is whole along the axes that are mapped.
    """
    arrays = filter(eqx.is_array, jax.tree.leaves(tree))
    stated = (jax.typeof(array).sharding.mesh for array in arrays)
    present = jax.sharding.get_abstract_mesh()
    found = dict.fromkeys(present if mesh.empty else mesh for mesh in stated)
    return [
        mesh
        for mesh in found
        if any(mesh.shape[axis] > 1 for axis in mesh.auto_axes + mesh.explicit_axes)
    ]


def may_be_spread(tree: Any) -> bool:
    """Whether some leaf could be split, so that to join or slice it would gather it."""
    return bool(meshes(tree))


def most_shards(tree: Any) -> int:
    """Into how many parts a leaf could be split, whether its type says so or not."""
    if found := meshes(tree):
        mesh = found[0]
        return mesh.size // math.prod(mesh.shape[axis] for axis in mesh.manual_axes)
    return 1 if jax.sharding.get_abstract_mesh().manual_axes else jax.device_count()


def explicit_sharding(array: Any) -> Any:
    """The sharding in the type of an array on a mesh with explicit axes, else None."""
    sharding = jax.typeof(array).sharding
    return sharding if sharding.mesh.explicit_axes else None


def replicated(tree: Any) -> Any:
    """The sharding of a whole copy on every device, if `tree` has explicit axes."""
    arrays = filter(eqx.is_array, jax.tree.leaves(tree))
    sharding = next(filter(None, map(explicit_sharding, arrays)), None)
    return sharding and sharding.update(spec=jax.P())


def mesh_of(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """A context with the explicit mesh of `tree`, for callers who have not set it."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty and (whole := replicated(tree)):
        mesh = whole.mesh
    # JAX 0.10 sets even an empty mesh around a derivative rule, and then traces again
    # whatever it traced with none set.
    return jax.sharding.use_abstract_mesh(mesh)


def on_one_mesh(tree: T) -> T:
    """Put the leaves that have no mesh, such as constants, on that of the others."""
    if not (whole := replicated(tree)):
        return tree
    with mesh_of(tree):
        return jax.tree.map(
            lambda x: x if explicit_sharding(x) else jax.reshard(x, whole.spec), tree
        )


def automatically(function: Callable[..., T], out: Any, *args: Any) -> T:
    """Call `function`, leaving it to the compiler to place what is inside.

    Under explicit axes, products, gathers and factorisations would each have to say how
    their results are sharded. `out` says it for the result alone, or is None if there
    are no such axes.
    """
    if not (shardings := jax.tree.leaves(out)):
        return function(*args)
    mesh = shardings[0].mesh
    specs = jax.tree.map(lambda sharding: sharding.spec, out)
    with jax.sharding.use_abstract_mesh(mesh):
        within = jax.sharding.auto_axes(
            function, axes=mesh.explicit_axes, out_sharding=specs
        )
        return within(*args)


def varying_axes(tree: Any) -> frozenset[Hashable]:
    """The axes of an enclosing `shard_map` along which some leaf may differ."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    tracers = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in tracers))


def vary(tree: T, axes: frozenset[Hashable]) -> T:
    """Mark every array as differing along `axes`. It changes types alone."""

    def mark(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def agreed(tree: T, axis: Hashable | None) -> T:
    """Values that are equal all along `axis`, with a type that says so."""

    def first(leaf: Array) -> Array:
        mine = jnp.where(lax.axis_index(axis) == 0, leaf, jnp.zeros_like(leaf))
        return lax.psum(mine, axis).astype(leaf.dtype)

    return tree if axis is None else jax.tree.map(first, tree)


def check_axis(axis_name: Any) -> int:
    """The number of shards along `axis_name`."""
    if axis_name is None:
        return 1
    try:
        return lax.axis_size(axis_name)
    except NameError:
        raise ValueError(
            f"axis_name={axis_name!r} is not an axis of an enclosing jax.shard_map. "
            "Sharded arrays outside shard_map need no axis_name."
        ) from None
