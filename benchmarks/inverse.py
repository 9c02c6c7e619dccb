"""`jcg.least_squares` beside lineax and SciPy, and `jcg.minres` beside SciPy."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.fft
import scipy.sparse.linalg
from jax import Array
from jax.experimental.sparse import BCOO

import jcg
from benchmarks.data import data_files, have_data, read_matrix, read_program
from benchmarks.harness import Entrant, duration, race, table
from benchmarks.workloads import poisson

ERROR = 1e-3
# lineax's CG gives NaN where a Rayleigh quotient is below about 100 n eps.
SCALE = 128
LINEAX = {
    "lineax LSMR": lambda steps: lineax.LSMR(0, 0, max_steps=steps),
    "lineax Normal(CG)": lambda steps: lineax.Normal(lineax.CG(0, 0, max_steps=steps)),
}


class Job(NamedTuple):
    """min ‖A x - b‖² + damping·‖x‖², where A is `apply(data, ·)`.

    Attributes:
        ours: The data for jcg, which is given a sparse matrix as it is.
        on_host: The same A for SciPy, times any `scales`.
        scales: Factors that even out the columns, if every solver is given them.
    """

    name: str
    apply: Callable[[Any, Array], Array]
    data: Any
    ours: Any
    b: Array
    like: Array
    damping: float
    on_host: Any
    scales: Any = None


def mri(side: int = 256, coils: int = 4, seed: int = 0) -> Job:
    """Several coils see a phantom, and a third of the lines of k-space are sampled."""
    rng, t = np.random.default_rng(seed), np.linspace(-1, 1, side)
    z, turns = t + 1j * t[:, None], np.exp(2j * np.pi * np.arange(coils) / coils)
    maps = np.exp(
        -(abs(z - turns[:, None, None]) ** 2) + 1j * (z * turns[:, None, None]).real
    )
    maps, image = maps.astype("c8"), (abs(z) < 0.8) + 0.5 * (abs(z - 0.3) < 0.2)
    lines = (np.arange(side) % 3 == 0) | (abs(np.fft.fftfreq(side)) < 0.04)
    mask = lines[:, None].astype("f4")

    def apply(maps: Array, x: Array) -> Array:
        return mask * jnp.fft.fft2(maps * x, norm="ortho")

    def forward(x: np.ndarray) -> np.ndarray:
        return (mask * scipy.fft.fft2(maps * x.reshape(z.shape), norm="ortho")).ravel()

    def backward(y: np.ndarray) -> np.ndarray:
        images = scipy.fft.ifft2(mask * y.reshape(maps.shape), norm="ortho")
        return (maps.conj() * images).sum(0).ravel()

    shape = maps.size, z.size
    host = scipy.sparse.linalg.LinearOperator(shape, forward, backward, dtype="c8")
    b = forward(image).reshape(maps.shape) + 0.01 * mask * rng.normal(size=maps.shape)
    data, b, like = jax.device_put((maps, b.astype("c8"), np.zeros_like(maps[0])))
    return Job(f"MRI, {side}², {coils} coils", apply, data, data, b, like, 3e-3, host)


def regression(m: int = 200_000, n: int = 20_000, per_row: int = 10) -> Job:
    """Sparse features, some of them far more common than others."""
    rng = np.random.default_rng(0)
    columns = (n * rng.random(m * per_row) ** 2).astype(int)
    entries = rng.normal(size=m * per_row), (np.arange(m).repeat(per_row), columns)
    A = scipy.sparse.csr_array(entries, (m, n), dtype="f4")
    b = jnp.asarray(A @ rng.normal(size=n) + rng.normal(size=m), "f4")
    theirs, ours = BCOO.from_scipy_sparse(A), jcg.sparse_operator(A)
    name, like = f"sparse regression, {m:,} × {n:,}", jnp.zeros(n)
    return Job(name, lambda A, x: A @ x, theirs, ours, b, like, 0.0, A)


def dense(m: int = 128, n: int = 32) -> Job:
    rng = np.random.default_rng(0)
    A = jnp.asarray(rng.normal(size=(m, n)) * np.geomspace(1, 10, n), "f4")
    b, like = jnp.asarray(rng.normal(size=m), "f4"), jnp.zeros(n)
    return Job(f"dense, {m} × {n}", jnp.matmul, A, A, b, like, 0.0, None)


def with_scales(job: Job) -> Job:
    """The job of a user who knows that the columns may be scaled, and does so."""
    A, host = job.on_host, None
    if A is None:
        scales = 1 / jnp.linalg.norm(job.data, axis=0)
    else:
        scales = 1 / scipy.sparse.linalg.norm(A, axis=0)
        host = (A * scales).tocsr()
    return job._replace(name=f"{job.name}, given scales", on_host=host, scales=scales)


def scaled(job: Job, x: Any) -> Any:
    return x if job.scales is None else job.scales * x


def by_jcg(job: Job, rtol: float | None, data: Any, b: Array) -> Array:
    is_matrix = job.apply is jnp.matmul or isinstance(data, jcg.SparseOperator)
    A = data if is_matrix else functools.partial(job.apply, data)
    M = None if job.scales is None else lambda s: job.scales**2 * s
    return jcg.least_squares(A, b, damping=job.damping, like=job.like, M=M, rtol=rtol).x


def by_lineax(job: Job, solver: Any, data: Any, b: Array) -> Array:
    def stacked(x: Array) -> Any:
        rows = [SCALE * job.damping**0.5 * x] if job.damping else []
        return SCALE * job.apply(data, scaled(job, x)), *rows

    operator = lineax.FunctionLinearOperator(stacked, jax.eval_shape(lambda: job.like))
    rhs = SCALE * b, *bool(job.damping) * [job.like]
    return scaled(job, lineax.linear_solve(operator, rhs, solver, throw=False).value)


def by_scipy(job: Job, steps: int, dtype: Any = None) -> np.ndarray:
    b, limits = np.asarray(job.b, dtype).ravel(), {"atol": 0, "btol": 0, "conlim": 0}
    x = scipy.sparse.linalg.lsqr(
        job.on_host, b, job.damping**0.5, iter_lim=steps, **limits
    )
    return scaled(job, x[0].reshape(job.like.shape))


def error(got: Any, true: Any) -> float:
    pairs = zip(*map(jax.tree.leaves, (got, true)), strict=True)
    return max(np.linalg.norm(u - v) / np.linalg.norm(v) for u, v in pairs)


def loosest(run: Callable[[Any], Any], settings: Any, true: Any) -> Entrant:
    """The entrant with the first of some settings that is accurate enough."""
    low, high = 0, len(settings) - 1
    while low < high:
        middle = (low + high) // 2
        is_enough = error(run(settings[middle]), true) <= ERROR
        low, high = (low, middle) if is_enough else (middle + 1, high)
    return Entrant(lambda: jax.block_until_ready(run(settings[low])))


def rows_for(name: str, entrants: dict[str, Entrant], true: Any) -> Iterator[list[str]]:
    race(entrants.values(), rounds=5, pause=0.1)
    for label, entrant in entrants.items():
        gain = entrants["jcg"].over(entrant)
        yield [
            name,
            label,
            f"{error(entrant.result, true):.0e}",
            duration(entrant.seconds),
            gain,
        ]


def compare(
    job: Job, whole: Callable[..., Any], args: Any, ours: Any, true: Any
) -> Any:
    """jcg and lineax, each as `whole(solver)` with the least work that will do."""
    solve = jax.jit(
        lambda rtol, *args: whole(functools.partial(by_jcg, job, rtol))(*args)
    )
    entrants = {
        "jcg": loosest(lambda r: solve(r, *ours), np.geomspace(1e-3, 1e-7, 64), true)
    }
    for label, make in LINEAX.items():

        def theirs(steps: Any, *args: Any, make: Any = make) -> Any:
            solver = jax.tree.map(lambda k: steps if k == 999 else k, make(999))
            return whole(functools.partial(by_lineax, job, solver))(*args)

        run = jax.jit(theirs)
        entrants[label] = loosest(lambda k, run=run: run(k, *args), range(3, 131), true)
    return entrants


def single_rows() -> Iterator[list[str]]:
    for job in mri(), regression(), with_scales(regression()):
        true = by_scipy(job, 200, np.result_type(job.b.dtype, "f8"))
        entrants = compare(job, lambda f: f, (job.data, job.b), (job.ours, job.b), true)
        entrants["SciPy lsqr"] = loosest(
            functools.partial(by_scipy, job), range(3, 131), true
        )
        yield from rows_for(job.name, entrants, true)


def with_gradient(is_dense: bool, solve: Callable[..., Array]) -> Callable[..., Any]:
    def loss(data: Any, b: Array) -> tuple[Array, Array]:
        x = jax.vmap(solve, (0 if is_dense else None, 0))(data, b)
        return jnp.sum(abs(x) ** 2), x

    return jax.grad(loss, (0, 1) if is_dense else 1, has_aux=True)


def batch_rows() -> Iterator[list[str]]:
    """A batch shares its operator, unless that is dense. The gradient is in b."""
    jobs = [(mri(), 4), (regression(), 4), (dense(), 1024)]
    for job, count in jobs + [(with_scales(job), count) for job, count in jobs[1:]]:
        noise = np.random.default_rng(1).normal(size=(count, *job.b.shape))
        b, is_dense = job.b * (1 + 0.1 * noise.astype("f4")), job.on_host is None

        whole = functools.partial(with_gradient, is_dense)
        data, ours = job.data, job.ours
        if is_dense:
            data = ours = data * (1 + 0.3 * noise[..., None].astype("f4"))
        true = jax.jit(whole(functools.partial(by_jcg, job, None)))(ours, b)
        entrants = compare(job, whole, (data, b), (ours, b), true)
        yield from rows_for(f"{count:,} × {job.name}", entrants, true)


HEADER = ["work", "solver", "error", "time", "jcg's gain"]


def single() -> None:
    table("Least squares, float32", HEADER, single_rows())


def batches() -> None:
    table("The same under vmap, with the gradient", HEADER, batch_rows())


def indefinite_matrices() -> Iterator[tuple[str, Any]]:
    for shift in 0.1, 1.0:
        yield (
            f"Laplacian on 64², less {shift}",
            poisson(64) - shift * scipy.sparse.eye_array(64**2),
        )
    if have_data("other"):
        for name in "tumorAntiAngiogenesis_2", "hangGlider_2":
            yield name, read_matrix(name, "other")
    for name in data_files("eqp", ".npz"):
        p = read_program(name)
        yield name, scipy.sparse.block_array([[p.H, p.B.T], [p.B, None]])


def scipy_steps(A: Any, b: np.ndarray, rtol: float, limit: int) -> int | None:
    """The first step at which the true residual of SciPy's MINRES meets `rtol`."""
    norms = []

    def watch(x: np.ndarray) -> None:
        norms.append(np.linalg.norm(b - A @ x) / np.linalg.norm(b))
        if norms[-1] <= rtol:
            raise StopIteration

    with contextlib.suppress(StopIteration):
        scipy.sparse.linalg.minres(A, b, rtol=0, maxiter=limit, callback=watch)
    return len(norms) if norms[-1] <= rtol else None


def indefinite_rows(limit: int = 20_000) -> Iterator[list[Any]]:
    solve = jax.jit(functools.partial(jcg.minres, max_steps=limit))
    for name, A in indefinite_matrices():
        A, cells = scipy.sparse.csr_array(A), []
        b, operator = (
            A @ np.random.default_rng(0).normal(size=A.shape[0]),
            jcg.sparse_operator(A),
        )
        for rtol in 1e-6, 1e-10:
            solution = solve(operator, b, rtol=rtol)
            is_met = np.linalg.norm(b - A @ solution.x) <= rtol * np.linalg.norm(b)
            cells += [int(solution.steps) if solution.converged and is_met else "–"]
            cells += [scipy_steps(A, b, rtol, limit) or "–"]
        yield [name, f"{len(b):,}", *cells]


def indefinite() -> None:
    header = ["matrix", "n", "to 1e-6", "SciPy's", "to 1e-10", "SciPy's"]
    with jax.enable_x64():
        table("Steps of MINRES, float64", header, indefinite_rows())


if __name__ == "__main__":
    for part in sys.argv[1:] or ["single", "batches", "indefinite"]:
        globals()[part]()
