"""Diffusion on a grid, as a function and as the matrix that it should equal."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

WALLS = "fixed", "free", "periodic"


class Diffusion(NamedTuple):
    """Each cell is linked to the next along each axis, and the last to the first."""

    links: np.ndarray
    leak: np.ndarray

    @classmethod
    def of(cls, k, walls):
        """For a conductivity, zero in masked cells, and a wall for each axis."""
        walls = [walls] * k.ndim if isinstance(walls, str) else walls
        links, leak = [], np.zeros_like(k)
        for axis, wall in enumerate(walls):
            cell, after = np.indices(k.shape)[axis], np.roll(k, -1, axis)
            is_last = cell == k.shape[axis] - 1
            link = 2 * k * after / (k + after).clip(1e-30)
            links.append(link if wall == "periodic" else link * ~is_last)
            leak += 2 * k * (wall == "fixed") * (is_last | (cell == 0))
        return cls(np.stack(links), leak)

    def __call__(self, u):
        out = self.leak * u
        for axis, link in enumerate(self.links):
            flux = link * (jnp.roll(u, -1, axis) - u)
            out -= flux - jnp.roll(flux, 1, axis)
        return out

    def matrix(self):
        one = scipy.sparse.eye_array(self.leak.size, format="csr")
        index, A = np.arange(self.leak.size), one * self.leak.ravel()
        for axis, link in enumerate(self.links):
            D = one[np.roll(index.reshape(link.shape), -1, axis).ravel()] - one
            A = A + D.T @ scipy.sparse.diags_array(link.ravel().astype("f8")) @ D
        return A.tocsc()

    def solved(self, b):
        """By a direct solver. With no leak, it is the answer whose mean is zero."""
        A, is_free = self.matrix().tolil(), not self.leak.any()
        A[0, 0] += is_free
        x = scipy.sparse.linalg.spsolve(A.tocsc(), b.ravel().astype("f8"))
        return (x - is_free * x.mean()).reshape(b.shape)


def inclusion(shape, contrast):
    """A conductivity of 1, but for a ball a little off the middle."""
    x = np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij")
    return np.where(sum((t - 0.45) ** 2 for t in x) < 0.06, float(contrast), 1.0)


def source(shape, seed=0):
    b = np.random.default_rng(seed).normal(size=shape)
    return b - b.mean()


def laplacian(u, mode="constant"):
    """Minus the five-point Laplacian, with walls of a `mode` of `jnp.pad`."""
    v = jnp.pad(u, 1, mode)
    return 4 * u - v[2:, 1:-1] - v[:-2, 1:-1] - v[1:-1, 2:] - v[1:-1, :-2]
