"""Find the stiffest cantilever that a given amount of material can make.

The whole optimisation is one jitted loop. Each round assembles the stiffness matrix of
the present design, refreshes a multigrid preconditioner, solves for the displacements,
and takes the sensitivities from `jax.grad`. Give the numbers of elements as arguments,
two or three of them: `python examples/topology.py 40 20 16`.

The method is that of Sigmund, A 99 line topology optimization code written in Matlab,
Struct. Multidiscip. Optim. 21 (2001), 120-127.
"""

import itertools
import sys
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.sparse
from jax import Array, lax
from matplotlib.figure import Figure
from tqdm.auto import tqdm

import jcg

POISSON_RATIO, VOID = 0.3, 1e-6
VOLUME, MOVE_LIMIT, FILTER_WIDTH = 0.35, 0.2, 0.9


def element_matrix(corners: np.ndarray) -> np.ndarray:
    """The stiffness of a unit square in plane stress, or of a unit cube."""
    dimension = corners.shape[1]
    shear = 1 / (2 + 2 * POISSON_RATIO)
    lame = 2 * shear * POISSON_RATIO / (1 - (dimension - 1) * POISSON_RATIO)
    gauss_points = 0.5 + (corners - 0.5) / 3**0.5
    hats = np.where(corners, gauss_points[:, None], 1 - gauss_points[:, None])
    slopes = hats.prod(-1, keepdims=True) / hats * (2 * corners - 1)
    G = np.einsum("qai,qbj->aibj", slopes, slopes) / len(gauss_points)
    laplacian = np.einsum("akbk,ij->aibj", G, np.eye(dimension))
    K = lame * G + shear * (G.transpose(0, 3, 2, 1) + laplacian)
    return K.reshape(corners.size, corners.size)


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


def filtered(design: Array) -> Array:
    """The density of each element. The blur prevents a chequerboard."""
    for count in design.shape:
        blur = scipy.ndimage.gaussian_filter1d(np.eye(count), FILTER_WIDTH)
        design = jnp.tensordot(design, blur, (0, 0))
    return design


def improved(design: Array, sensitivity: Array) -> Array:
    """An optimality-criteria step. Bisection finds the price that keeps the volume."""
    low, high = jnp.maximum(design - MOVE_LIMIT, 0), jnp.minimum(design + MOVE_LIMIT, 1)
    wish = design * jnp.sqrt(jnp.maximum(-sensitivity, 0))

    def at(log_price: Array) -> Array:
        return jnp.clip(wish / jnp.exp(log_price), low, high)

    def bisect(k: Array, log_price: Array) -> Array:
        return log_price + 16 * 0.5**k * jnp.sign(at(log_price).mean() - VOLUME)

    return at(lax.fori_loop(0, 50, bisect, 0.0))


def optimise(beam: Cantilever, rounds: int = 25) -> tuple[Array, Array, Array]:
    """The last density, and the compliance and the steps of CG in each round."""
    bar = tqdm(total=rounds, unit=" rounds")

    def report(compliance: float, steps: int) -> None:
        bar.set_postfix_str(f"compliance {compliance:.1f}, {steps} steps", False)
        bar.update()

    @jax.jit
    def run(beam: Cantilever, M: Callable[[Array], Array]) -> tuple:
        def compliance(design: Array) -> tuple[Array, Array]:
            A = beam.matrix(filtered(design))
            u = jcg.cg(A, beam.load, M=M.refresh(A), rtol=1e-6, on_failure="nan")
            return beam.load @ u.x, u.steps

        def one_round(design: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            results, sensitivity = jax.value_and_grad(compliance, has_aux=True)(design)
            jax.debug.callback(report, *results)
            return improved(design, sensitivity), results

        design, results = lax.scan(
            one_round, jnp.full(beam.shape, VOLUME), None, rounds
        )
        return filtered(design), *results

    with bar:
        return jax.block_until_ready(run(beam, beam.multigrid()))


def draw(density: Array, path: Path | str) -> None:
    """Seen from the side. In three dimensions, grey is the mean through the depth."""
    side = np.asarray(density).reshape(*density.shape[:2], -1).mean(2).T
    figure = Figure(figsize=(7, 7 * side.shape[0] / side.shape[1]))
    axes = figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[])
    axes.imshow(side, cmap="gray_r", vmin=0, vmax=1, origin="lower")
    figure.savefig(path, dpi=120)


def main(shape: tuple[int, ...], path: Path | str = "topology.png") -> Array:
    """Optimise, draw the design, and return the compliance of each round."""
    with jax.enable_x64():
        density, compliances, _ = optimise(Cantilever(*shape))
    draw(density, path)
    print(f"The design is drawn in {path}.")
    return compliances


if __name__ == "__main__":
    main(tuple(map(int, sys.argv[1:])) or (240, 80))
