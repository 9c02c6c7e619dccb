"""The linear systems that are timed."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from benchmarks.data import read_regression


@dataclasses.dataclass
class Workload:
    """The system `operator(data) x = b`, or a batch of them.

    Attributes:
        matrices: The same system for NumPy: one matrix for each member of the batch.
        axes: The `in_axes` of data and b, if there is a batch.
    """

    name: str
    data: Any
    b: Any
    matrices: Any
    operator: Callable[[Any], Any] = lambda data: data
    axes: tuple[int | None, int] | None = None

    def rows(self, vectors: Any) -> np.ndarray:
        """A pytree like b as a NumPy array with one row for each member."""
        count = len(self.matrices)
        return np.hstack([np.reshape(x, (count, -1)) for x in jax.tree.leaves(vectors)])

    def residual(self, x: Any) -> float:
        """The largest true relative residual, computed in float64."""
        members = zip(self.matrices, self.rows(x), self.rows(self.b), strict=True)
        norm = np.linalg.norm
        return np.max([norm(b - A @ x.astype("f8")) / norm(b) for A, x, b in members])


def with_conditions(conditions: np.ndarray, n: int, seed: int = 0) -> np.ndarray:
    """Random symmetric matrices with eigenvalues in geometric progression."""
    rng = np.random.default_rng(seed)
    Q, _ = np.linalg.qr(rng.normal(size=(len(conditions), n, n)))
    spectra = conditions[:, None, None] ** np.linspace(0, 1, n)
    A = ((Q * spectra) @ Q.mT).astype("f4")
    return (A + A.mT) / 2


def noise(*shape: int) -> Array:
    return jnp.asarray(np.random.default_rng(1).normal(size=shape), "f4")


def poisson(side: int, dtype: str = "f8") -> scipy.sparse.csr_array:
    """The five-point Laplacian on a square grid."""
    line = scipy.sparse.diags_array(
        [-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side)
    )
    return scipy.sparse.kronsum(line, line, format="csr").astype(dtype)


def five_point(centre: Array | float) -> Callable[[Array], Array]:
    def apply(u: Array) -> Array:
        p = jnp.pad(u, 1)
        return centre * u - p[2:, 1:-1] - p[:-2, 1:-1] - p[1:-1, 2:] - p[1:-1, :-2]

    return apply


def stencil(side: int) -> Workload:
    matrix = poisson(side, "f4") + scipy.sparse.eye_array(side**2, dtype="f4") / 128
    centre, b = jnp.float32(4 + 1 / 128), noise(side, side)
    return Workload(f"{side:,}² stencil", centre, b, [matrix], five_point)


def squared_distances(X: Array, Y: Array) -> Array:
    return sum((x[:, None] - y) ** 2 for x, y in zip(X.T, Y.T, strict=True))


def kernel(squares: Array, log_length: Array | float) -> Array:
    return jnp.exp(-squares / (2 * jnp.exp(2 * log_length)))


def cholesky(A: Array, b: Array) -> Array:
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(A), b)


def power_plant(start: int, stop: int) -> tuple[Array, Array]:
    X, y = read_regression("power_plant")
    return jnp.asarray(X[start:stop]), jnp.asarray(y[start:stop])


def batch(name: str, conditions: np.ndarray, n: int) -> Workload:
    A = with_conditions(conditions, n)
    name = f"vmap {len(A):,} × {n}², {name}"
    return Workload(name, jnp.asarray(A), noise(len(A), n), A, axes=(0, 0))


def mixed_batch(count: int, n: int) -> Workload:
    spread = np.random.default_rng(3).random(count)
    return batch("κ in 3..1000", 3 * (1000 / 3) ** spread, n)


def many_leaves() -> Workload:
    """A block diagonal system, one block to a leaf."""
    sizes = np.random.default_rng(2).integers(8, 33, 200)
    blocks = [with_conditions(np.array([100.0]), n, k)[0] for k, n in enumerate(sizes)]
    return Workload(
        "pytree of 200 leaves",
        [jnp.asarray(block) for block in blocks],
        [noise(n) for n in sizes],
        [scipy.sparse.block_diag(blocks, format="csr")],
        lambda blocks: lambda v: jax.tree.map(jnp.matmul, blocks, v),
    )


def workloads() -> Iterator[Workload]:
    rng = np.random.default_rng(3)
    yield batch("κ = 100", np.full(2048, 100.0), 64)
    yield mixed_batch(2048, 64)
    yield batch("κ = 10, 2% at 1000", np.where(rng.random(2048) < 0.02, 1e3, 10), 64)
    yield batch("κ = 100", np.full(8192, 100.0), 16)
    A = with_conditions(np.array([100.0]), 4000)[0]
    yield Workload("dense 4,000²", jnp.asarray(A), noise(4000), [A])
    name = "dense 4,000², 16 right-hand sides"
    yield Workload(name, jnp.asarray(A), noise(16, 4000), 16 * [A], axes=(None, 0))
    yield many_leaves()
    yield stencil(1024)
    A = with_conditions(np.array([100.0]), 32)[0]
    yield Workload("one 32²", jnp.asarray(A), noise(32), [A])


def convection(side: int, peclet: float, swirls: bool = False) -> Any:
    """-Δu + Pe w·∇u on a square, times h², with upwind differences.

    The wind w is constant, or else it `swirls` about the centre.
    """
    x, y = (t.ravel() for t in np.mgrid[1 : side + 1, 1 : side + 1] / (side + 1))
    wind = 4 * x * (x - 1) * (1 - 2 * y), 4 * y * (y - 1) * (2 * x - 1)
    wind = wind if swirls else (1 + 0 * x, 0.5 + 0 * y)
    back = scipy.sparse.eye_array(side) - scipy.sparse.eye_array(side, k=-1)
    A, line = poisson(side), scipy.sparse.eye_array(side)
    for w, pair in zip(wind, [(back, line), (line, back)], strict=True):
        D = scipy.sparse.kron(*pair) * peclet / (side + 1)
        A = A + D * w.clip(min=0)[:, None] - D.T * w.clip(max=0)[:, None]
    return scipy.sparse.csr_array(A)
