"""How many members of a batch to solve together on CPU."""

from typing import Any

import jax

from jcg._core.staging import Staged, nbytes

# A tile should fit a core's second-level cache, and the smaller it is, the less it
# waits for its slowest member. What small tiles lose is the overhead of each kernel.
# JAX 0.12 has little, since it compiles a small loop into one kernel.
_TILE_BYTES, _TILE_MEMBERS = (
    (10_000, 64) if jax.__version_info__ >= (0, 12) else (1_100_000, 256)
)
# Shared data that is no matrix is worth reading again for each tile up to this size.
_SHARED_BYTES = 100_000


def tile_size(size: int, batched: Any, args: Any) -> int:
    """The members in each tile of a batch of `size`. `batched` flags the leaves."""
    own = shared = 0
    for flag, leaf in zip(*map(jax.tree.leaves, (batched, args)), strict=True):
        own += nbytes(leaf) // size if flag else 0
        shared += 0 if flag else nbytes(leaf)
    nodes = jax.tree.leaves(args, is_leaf=lambda x: isinstance(x, Staged))
    programs = [node.program for node in nodes if isinstance(node, Staged)]
    # An operator may build a large matrix from little data, as a kernel does.
    built = max((program.largest_temporary for program in programs), default=0)
    shared = max(shared, built if built > own else 0)

    # Each tile would read the shared data anew, where one matrix product reads it once.
    dense = any(program.multiplies_matrices for program in programs)
    if shared > own and (dense or shared > _SHARED_BYTES):
        return size
    most = min(_TILE_MEMBERS, max(1, _TILE_BYTES // max(own, 1)))
    tiles = -(-size // most)
    return -(-size // tiles)
