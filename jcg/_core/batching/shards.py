"""A batch that lies on several devices, solved by each of them on its own.

No device then waits for another, and each can cut its share into tiles.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.custom_partitioning import custom_partitioning

from jcg._core.tracing.placement import may_be_spread, meshes
from jcg._core.tracing.replay import can_replay, replayed
from jcg._core.tracing.staging import nbytes

# Under automatic axes a type does not say which axis of an array is split. A member up
# to this size is taken to be whole on its device, and is cheap to move if it is not.
_MEMBER_BYTES = 4_000_000
# Data that the members share goes whole to every device, so it must be next to nothing.
_SHARED_BYTES = 1_000


def within_shards(solve: Callable[..., Any], batched: Any, *args: Any) -> Any:
    """Apply `solve` to each device's members, if it is safe to. Else apply it to all.

    `batched` flags the leaves of `args` whose first axis is that of the batch.
    """
    leaves = list(zip(*map(jax.tree.leaves, (batched, args)), strict=True))
    mesh, *others = meshes(args) or [None]
    if mesh is None or others or mesh.manual_axes or not can_replay(args):
        return solve(*args)
    if (split := (_stated if mesh.explicit_axes else _assumed)(mesh, leaves)) is None:
        return solve(*args)
    specs = jax.tree.map(lambda flag: split if flag else jax.P(), batched)
    return jax.shard_map(
        lambda *args: solve(*replayed(args)),
        mesh=mesh,
        in_specs=specs,
        out_specs=split,
        check_vma=False,
    )(*args)


def within_unseen_shards(
    solve: Callable[..., Any], solve_shard: Callable[..., Any], batched: Any, *args: Any
) -> Any:
    """The same for arrays with no mesh in their types. This must not be vmapped.

    The `in_shardings` of a `jit` can split those too, which only the compiler knows. It
    calls `solve` in a program for one device, and otherwise `solve_shard` on each.
    """
    if jax.device_count() == 1 or jax.sharding.get_abstract_mesh().manual_axes:
        return solve(*args)
    given, structure = jax.tree.flatten(args)
    flags, has_x64 = jax.tree.leaves(batched), jax.enable_x64.value
    key_types = [x.dtype if _is_key(x) else None for x in given]

    def on_arrays(function: Callable[..., Any], *arrays: Any) -> Any:
        pairs = zip(arrays, key_types, strict=True)
        leaves = [jax.random.wrap_key_data(x, dtype=t) if t else x for x, t in pairs]
        return jax.jit(function)(*jax.tree.unflatten(structure, leaves))

    def placed(mesh: Any, inputs: Any) -> tuple[Any, Any]:
        """The shardings of the members' arrays and of the shared ones."""
        if mesh.empty:  # Nothing that the program was given is split.
            whole = jax.NamedSharding(jax.make_mesh((1,), ("any",)), jax.P())
            return whole, whole
        own = (x.sharding for flag, x in zip(flags, inputs, strict=True) if flag)
        axes = next(filter(None, (x and x.spec[0] for x in own)), None)
        return jax.NamedSharding(mesh, jax.P(axes)), jax.NamedSharding(mesh, jax.P())

    def infer(mesh: Any, inputs: Any, outputs: Any) -> Any:
        return jax.tree.map(lambda _: placed(mesh, inputs)[0], outputs)

    def partition(mesh: Any, inputs: Any, outputs: Any) -> tuple[Any, ...]:
        split, whole = placed(mesh, inputs)
        run = jax.enable_x64(has_x64)(functools.partial(on_arrays, solve_shard))
        wanted = tuple(split if flag else whole for flag in flags)
        return mesh, run, infer(mesh, inputs, outputs), wanted

    def rule(mesh: Any, inputs: Any, outputs: Any) -> str:
        """In the notation of einsum: the arrays have only the batch axis in common."""
        is_own = [*flags, *(True for _ in outputs)]
        terms = [
            " ".join("b" if own and not k else f"a{i}_{k}" for k in range(x.rank))
            for i, (own, x) in enumerate(zip(is_own, [*inputs, *outputs], strict=True))
        ]
        return " -> ".join(map(",".join, (terms[: len(flags)], terms[len(flags) :])))

    partitioned = custom_partitioning(lambda *arrays: on_arrays(solve, *arrays))
    partitioned.def_partition(partition, infer, sharding_rule=rule)
    return partitioned(*(jax.random.key_data(x) if _is_key(x) else x for x in given))


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _stated(mesh: Any, leaves: list[tuple[bool, Any]]) -> jax.P | None:
    """How explicit axes split the batch, or None if they split anything else."""
    found: set[Hashable] = set()
    for flag, leaf in leaves:
        spec = jax.typeof(leaf).sharding.spec
        if any(spec[int(flag) :]):
            return None
        found.update(filter(None, spec[:1]))
    return None if mesh.auto_axes or len(found) > 1 else jax.P(*found)


def _assumed(mesh: Any, leaves: list[tuple[bool, Any]]) -> jax.P | None:
    """The batch split over as many automatic axes as divide it, or None if in doubt."""
    own = [leaf for flag, leaf in leaves if flag]
    shared = [leaf for flag, leaf in leaves if not flag and may_be_spread(leaf)]
    if sum(map(nbytes, own)) > len(own[0]) * _MEMBER_BYTES:
        return None
    if sum(map(nbytes, shared)) > _SHARED_BYTES:
        return None
    left = len(own[0])
    axes: list[Hashable] = []
    for axis, size in mesh.shape.items():
        if left % size == 0:
            left //= size
            axes.append(axis)
    return jax.P(tuple(axes)) if left < len(own[0]) else None
