"""The translation between the user's pytrees and the vectors that the loops run on."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.optional import is_instance
from jcg._core.tracing.placement import explicit_sharding, is_symbolic, may_be_spread
from jcg._core.vectors.vec import Vector

# Below this many entries, launching a leaf's own kernels costs more than copying it.
_SMALL_LEAF = 4096


class Slot(NamedTuple):
    """One leaf that holds unknowns, with its sharding if that is explicit."""

    leaf: int
    shape: tuple[int, ...]
    dtype: np.dtype
    sharding: Any

    @property
    def size(self) -> int:
        return math.prod(self.shape)


Groups = tuple[tuple[Slot, ...], ...]


class Space(eqx.Module):
    """The pytrees that look like a given one, and how to pack them into a `Vector`.

    Packing joins the small leaves of each dtype into one array, leaves large ones as
    they are, and widens all to one precision of at least 32 bits. It is linear, so
    derivatives pass through it.

    Attributes:
        passengers: The leaves that hold no unknowns, with None in place of the rest.
        groups: For each array of a packed vector, the leaves that it holds.
        name: The argument that the space was taken from, for error messages.
    """

    passengers: list[Any]
    treedef: Any = eqx.field(static=True)
    groups: Groups = eqx.field(static=True)
    name: str = eqx.field(static=True)

    @classmethod
    def of(cls, tree: Any, name: str, join: bool = True) -> "Space":
        """The space that `tree`, the argument called `name`, belongs to.

        Without `join`, packed vectors have one array for each leaf.
        """
        leaves, treedef = jax.tree.flatten(tree)
        slots = [
            Slot(
                index,
                np.shape(leaves[index]),
                _inexact_dtype(leaves[index]),
                explicit_sharding(leaves[index]),
            )
            for index, unknown in enumerate(_unknowns(tree))
            if unknown
        ]
        if not slots:
            raise TypeError(
                f"{name} must be an array or a pytree that holds arrays; got "
                f"{type(tree).__name__} with no numerical leaves."
            )
        join = join and not may_be_spread(leaves) and not is_symbolic(leaves)
        groups: dict[Any, list[Slot]] = {}
        for slot in slots:
            key = slot.dtype if join and slot.size < _SMALL_LEAF else slot.leaf
            groups.setdefault(key, []).append(slot)
            leaves[slot.leaf] = None
        return cls(leaves, treedef, tuple(map(tuple, groups.values())), name)

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return sum(slot.size for group in self.groups for slot in group)

    @property
    def dtypes(self) -> tuple[np.dtype, ...]:
        """The user's dtype for each array of a packed vector."""
        return tuple(group[0].dtype for group in self.groups)

    @property
    def real_dtype(self) -> np.dtype:
        """The precision that the arithmetic is done in."""
        bits = max(32, *(jnp.finfo(dtype).bits for dtype in self.dtypes))
        return np.dtype(f"float{bits}")

    @property
    def eps(self) -> float:
        """The rounding error of the coarsest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    def pack(self, tree: Any, name: str) -> Vector:
        """Check that `tree`, the argument called `name`, fits here, and pack it."""
        leaves = self._leaves(tree, name)
        packed = []
        for group in self.groups:
            dtype = self.real_dtype
            if group[0].dtype.kind == "c":
                dtype = _complex(dtype)
            elif any(jnp.iscomplexobj(leaves[slot.leaf]) for slot in group):
                raise TypeError(
                    f"{name} is complex where {self.name} is real. Make {self.name} "
                    "complex too."
                )
            parts = [_placed(jnp.asarray(leaves[s.leaf], dtype), s) for s in group]
            packed.append(parts[0] if len(parts) == 1 else _join(parts))
        return packed

    def unpack(self, vector: Vector) -> Any:
        """The user's pytree for a packed vector."""
        leaves = list(self.passengers)
        for group, array in zip(self.groups, vector, strict=True):
            array = array.astype(group[0].dtype)
            parts = [array] if len(group) == 1 else _split(array, group)
            for slot, part in zip(group, parts, strict=True):
                leaves[slot.leaf] = part
        return self.treedef.unflatten(leaves)

    def without_passengers(self) -> "Space":
        """The space of the same pytrees with None for each leaf that is no unknown."""
        return dataclasses.replace(self, passengers=[None] * len(self.passengers))

    def beside(self, example: Any, name: str) -> "Space":
        """The space of `example`, which may hold types alone, at this precision."""

        def zeros(leaf: Any) -> Any:
            is_complex = jnp.result_type(getattr(leaf, "dtype", leaf)).kind == "c"
            dtype = _complex(self.real_dtype) if is_complex else self.real_dtype
            return zeros_of_shape(np.shape(leaf), dtype)

        return Space.of(jax.tree.map(zeros, example), name)

    def admitting(self, tree: Any, name: str) -> "Space":
        """This space, made complex in each leaf where `tree` is complex."""
        leaves = self._leaves(tree, name)
        groups: list[tuple[Slot, ...]] = []
        for group in self.groups:
            promoted = [
                slot._replace(dtype=_complex(slot.dtype))
                if jnp.iscomplexobj(leaves[slot.leaf])
                else slot
                for slot in group
            ]
            for dtype in dict.fromkeys(slot.dtype for slot in promoted):
                groups.append(tuple(s for s in promoted if s.dtype == dtype))
        return dataclasses.replace(self, groups=tuple(groups))

    def _leaves(self, tree: Any, name: str) -> list[Any]:
        try:
            leaves = self.treedef.flatten_up_to(tree)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must have the same tree structure as {self.name}, "
                f"{self.treedef}; got {jax.tree.structure(tree)}."
            ) from None
        for slot in itertools.chain(*self.groups):
            leaf = leaves[slot.leaf]
            if not eqx.is_array_like(leaf) or np.shape(leaf) != slot.shape:
                got = np.shape(leaf) if eqx.is_array_like(leaf) else type(leaf).__name__
                raise ValueError(
                    f"{name} must have the same shape as {self.name}"
                    f"{self._path(slot)}, {slot.shape}; got {got}."
                )
        return leaves

    def _path(self, slot: Slot) -> str:
        numbered = self.treedef.unflatten(range(self.treedef.num_leaves))
        path, _ = jax.tree.leaves_with_path(numbered)[slot.leaf]
        return jax.tree_util.keystr(path)


def to_row(groups: Groups, vector: Vector) -> Array:
    """The entries of a packed vector in the order of the leaves, as a matrix needs."""
    if len(groups) == 1:
        return vector[0].ravel()
    leaves = {
        slot: part
        for group, array in zip(groups, vector, strict=True)
        for slot, part in zip(group, _split(array.ravel(), group), strict=True)
    }
    return _join([leaves[slot] for slot in sorted(leaves)])


def from_row(groups: Groups, row: Array, like: Vector) -> Vector:
    """The inverse of `to_row`."""
    slots = tuple(sorted(itertools.chain(*groups)))
    arrays = [row]
    if len(groups) > 1:
        leaves = dict(zip(slots, _split(row, slots), strict=True))
        arrays = [_join([leaves[slot] for slot in group]) for group in groups]
    return [
        (array if jnp.iscomplexobj(part) else array.real).reshape(part.shape)
        for array, part in zip(arrays, like, strict=True)
    ]


def representable(vector: Vector, dtypes: tuple[np.dtype, ...]) -> Vector:
    """Round a packed vector to the values that the user's dtypes can hold."""
    # Without the barrier XLA is free to drop the two conversions.
    return [
        part
        if part.dtype == dtype
        else lax.optimization_barrier(part.astype(dtype)).astype(part.dtype)
        for part, dtype in zip(vector, dtypes, strict=True)
    ]


def partition(tree: Any) -> tuple[Any, Any]:
    """The leaves that hold unknowns and the rest, as `eqx.combine` joins them."""
    return eqx.partition(
        tree, jax.tree.unflatten(jax.tree.structure(tree), _unknowns(tree))
    )


def _unknowns(tree: Any) -> Iterator[bool]:
    """For each leaf, whether it holds unknowns.

    Numbers of every kind do, except inside a module of equinox or Flax, where
    integers and Python scalars are settings and counters.
    """
    for node in jax.tree.leaves(tree, is_leaf=_is_module):
        if _is_module(node):
            yield from map(eqx.is_inexact_array, jax.tree.leaves(node))
        elif eqx.is_array(node):
            yield jnp.issubdtype(node.dtype, jnp.number)
        else:
            yield isinstance(node, int | float | complex) and not isinstance(node, bool)


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module) or is_instance(node, "flax.nnx", "Variable")


def _inexact_dtype(leaf: Any) -> np.dtype:
    dtype = jnp.result_type(leaf)
    return dtype if jnp.issubdtype(dtype, jnp.inexact) else jnp.result_type(float)


def _complex(dtype: np.dtype) -> np.dtype:
    return np.dtype("complex128" if jnp.finfo(dtype).bits == 64 else "complex64")


def _placed(array: Array, slot: Slot) -> Array:
    if slot.sharding in (None, explicit_sharding(array)):
        return array
    with jax.sharding.use_abstract_mesh(slot.sharding.mesh):
        return jax.reshard(array, slot.sharding.spec)


def _join(parts: list[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])


def _split(array: Array, group: tuple[Slot, ...]) -> list[Array]:
    parts = lax.split(array, [slot.size for slot in group])
    return [part.reshape(slot.shape) for part, slot in zip(parts, group, strict=True)]


def zeros_of_shape(shape: tuple[Any, ...], dtype: Any) -> Any:
    """An example, which takes no memory. NumPy cannot make one of a symbolic size."""
    if all(isinstance(size, int) for size in shape):
        return np.broadcast_to(np.zeros((), dtype), shape)
    return jnp.zeros(shape, dtype)
