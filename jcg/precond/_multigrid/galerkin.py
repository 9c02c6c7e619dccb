"""The coarse matrix P'AP on the device, from its products with a few vectors.

Columns that share no row have one colour. The product with the sum of the unit vectors
of a colour holds all their entries apart (Curtis, Powell and Reid, IMA J. Appl. Math.
13, 1974). So no table of terms is needed, and the memory is that of a few vectors.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jcg._core.operators.sparse import SparseOperator
from jcg._core.operators.sparse_entries import entrywise
from jcg._core.operators.sparse_repeated import Repeated
from jcg._core.optional import require
from jcg.precond._multigrid.cycle import Transfer

_COLOURS_IN_A_PASS = 16


def node_graph(rows: np.ndarray, columns: np.ndarray, shape: Any, block: Any) -> Any:
    """The pattern of a matrix, with one true entry for each `block` that it touches."""
    nodes = rows // block[0], columns // block[1]
    shape = shape[0] // block[0], shape[1] // block[1]
    return scipy.sparse.csr_array((np.ones(len(rows), bool), nodes), shape)


def coarsened(
    A: Repeated, transfer: Transfer, like: SparseOperator, block: int
) -> SparseOperator:
    """P'AP, which has the pattern of `like`, made of full blocks of this size."""
    colours = _colours(like, block)
    passes = -(-(colours.max() + 1) // _COLOURS_IN_A_PASS)
    width = -(-(colours.max() + 1) // passes)

    def one_pass(index: Array, coarse: SparseOperator) -> SparseOperator:
        lanes = jnp.asarray(colours) - (index * width).astype(colours.dtype)
        probes = (lanes[:, None] == jnp.arange(width, dtype=lanes.dtype)).astype(
            like.dtype
        )
        images = transfer.restrict(A(transfer.prolong(probes)))

        def found(rows: Array, columns: Array, old: Array) -> Array:
            lane = lanes[columns]
            return jnp.where((lane >= 0) & (lane < width), images[rows, lane], old)

        return entrywise(found, coarse)

    return lax.fori_loop(0, int(passes), one_pass, like)


def _colours(A: SparseOperator, block: int) -> np.ndarray:
    graph = node_graph(A.rows, A.columns, A.shape, (block, block))
    clashes = scipy.sparse.csr_array(graph.T @ graph)
    of_nodes = require("pyamg", "multigrid").graph.vertex_coloring(clashes, "MIS")
    return (block * of_nodes[:, None] + np.arange(block)).ravel().astype(np.int32)
