"""The cantilever of the example as a matrix, and its loop with a direct solver."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array

import jcg
from examples.topology import VOID, VOLUME, element_matrix, filtered, improved


class Cantilever(eqx.Module):
    """A block of elements, clamped at its left end and loaded at its lower right.

    Attributes:
        pattern: The stored entries of the stiffness matrix.
        entry: The one to which each entry of each element matrix is added.
        is_fixed: Whether its row or its column belongs to a clamped node.
    """

    nodes: np.ndarray
    load: np.ndarray
    element: np.ndarray
    pattern: jcg.SparseOperator
    entry: np.ndarray
    is_fixed: np.ndarray
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, *shape: int) -> None:
        d, grid = len(shape), np.add(shape, 1)
        self.shape, self.nodes = shape, np.argwhere(np.ones(grid))
        corners = np.array(list(itertools.product((0, 1), repeat=d)))
        self.element = element_matrix(corners)

        cells = np.argwhere(np.ones(shape))[:, None] + corners
        nodes = np.ravel_multi_index(tuple(cells.T), grid).T
        unknowns = (d * nodes[:, :, None] + np.arange(d)).reshape(len(cells), -1)
        n = self.nodes.size
        pairs = n * unknowns[:, :, None] + unknowns[:, None, :]
        distinct, entry = np.unique(pairs.ravel(), return_inverse=True)
        rows, columns = np.divmod(distinct, n)
        identity = scipy.sparse.coo_array((1.0 * (rows == columns), (rows, columns)))
        self.pattern, self.entry = jcg.sparse_operator(identity), entry.astype("int32")

        x, y = self.nodes.T[:2]
        clamped = np.repeat(x == 0, d)
        self.is_fixed = clamped[rows] | clamped[columns]
        self.load = -np.outer((x == shape[0]) & (y == 0), np.eye(d)[1]).ravel()

    def matrix(self, density: Array) -> jcg.SparseOperator:
        """The stiffness matrix, with the identity for the clamped unknowns."""
        elements = jnp.outer(VOID + density**3, self.element).ravel()
        values = jax.ops.segment_sum(elements, self.entry, len(self.is_fixed))
        return self.pattern.with_values(
            jnp.where(self.is_fixed, self.pattern.values, values)
        )

    def multigrid(self) -> Callable[[Array], Array]:
        """A preconditioner for the first design, which is uniform."""
        return jcg.precond.multigrid(
            self.matrix(jnp.full(self.shape, VOLUME)),
            near_null=jcg.precond.rigid_body_modes(self.nodes),
            block_size=len(self.shape),
        )


def on_host(beam: Cantilever, density: Any) -> Any:
    A = beam.matrix(density)
    return scipy.sparse.csr_array((np.asarray(A.values), (A.rows, A.columns)))


def optimise_directly(
    beam: Cantilever, solve: Callable[..., Any] = scipy.sparse.linalg.spsolve
) -> np.ndarray:
    """The compliance in each of 25 rounds. Its sensitivity is that of -u'A u."""
    sensitivity = jax.grad(lambda design, u: -u @ (beam.matrix(filtered(design)) @ u))
    step = jax.jit(lambda design, u: improved(design, sensitivity(design, u)))
    design, compliances = np.full(beam.shape, VOLUME), []
    for _ in range(25):
        u = solve(on_host(beam, filtered(design)), beam.load)
        compliances.append(beam.load @ u)
        design = step(design, u)
    return np.array(compliances)
