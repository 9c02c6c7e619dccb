"""Find the stiffest cantilever that a given amount of material can make.

The whole optimisation is one jitted loop. Each round makes a multigrid preconditioner
for the present design, solves for the displacements, and takes the sensitivities from
`jax.grad`. No matrix is assembled. Give the numbers of elements as arguments, two or
three of them: `python examples/topology.py 40 20 16`.

The method is that of Sigmund, A 99 line topology optimization code written in Matlab,
Struct. Multidiscip. Optim. 21 (2001), 120-127.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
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


def compliance(density: Array) -> tuple[Array, Array]:
    """The work done by the load, and the steps of CG.

    The block of elements is clamped at its left end and loaded at its lower right. A
    displacement has shape (dimension, *nodes).
    """
    d, stiffness = density.ndim, VOID + density**3
    corners = np.argwhere(np.ones(d * (2,)))
    K, nodes = element_matrix(corners), (d, *np.add(density.shape, 1))
    is_free = jnp.ones(nodes, bool).at[:, 0].set(False)
    load = jnp.zeros(nodes).at[1, -1, 0].set(-1)

    def A(u: Array) -> Array:
        free = jnp.where(is_free, u, 0)
        at_corners = [free[:, *map(slice, c, c + density.shape)] for c in corners]
        forces = jnp.tensordot(K, jnp.concatenate(at_corners), 1)
        at_nodes = (
            jnp.pad(stiffness * force, np.c_[[0, *c], [0, *1 - c]])
            for force, c in zip(jnp.split(forces, 2**d), corners, strict=True)
        )
        return jnp.where(is_free, sum(at_nodes), u)

    M = jcg.precond.stencil_multigrid(A, like=load)
    u = jcg.cg(A, load, M=M, rtol=1e-6, on_failure="nan")
    return jnp.vdot(load, u.x), u.steps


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


def optimise(shape: tuple[int, ...], rounds: int = 25) -> tuple[Array, Array, Array]:
    """The last density, and the compliance and the steps of CG in each round."""
    bar = tqdm(total=rounds, unit=" rounds")
    judged = jax.value_and_grad(lambda x: compliance(filtered(x)), has_aux=True)

    def report(work: float, steps: int) -> None:
        bar.set_postfix_str(f"compliance {work:.1f}, {steps} steps", False)
        bar.update()

    def one_round(design: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        results, sensitivity = judged(design)
        jax.debug.callback(report, *results)
        return improved(design, sensitivity), results

    with bar:
        design, results = lax.scan(one_round, jnp.full(shape, VOLUME), None, rounds)
        return jax.block_until_ready((filtered(design), *results))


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
        density, compliances, _ = optimise(shape)
    draw(density, path)
    print(f"The design is drawn in {path}.")
    return compliances


if __name__ == "__main__":
    main(tuple(map(int, sys.argv[1:])) or (240, 80))
