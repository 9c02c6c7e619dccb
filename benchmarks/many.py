"""Block CG beside `jax.vmap` of CG, and many shifts beside one."""

import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jcg
from benchmarks.data import data_files, have_data, read_matrix
from benchmarks.harness import compiled, duration, race, table, times
from benchmarks.workloads import cholesky, kernel, noise, power_plant, squared_distances

OPTIONS = {"rtol": 1e-6, "max_steps": 100_000}


def systems() -> Iterator[tuple[str, Any, Any]]:
    """Kernels with no preconditioner, and the larger sparse matrices with Jacobi's."""
    X, _ = power_plant(0, 4000)
    for length, shift in ((1, 0.05), (2, 0.1)):
        K = kernel(squared_distances(X, X), np.log(length)) + shift * jnp.eye(len(X))
        yield f"kernel, length {length}, noise {shift}", K, None
    for name in data_files("spd", ".mtx.gz"):
        A = read_matrix(name)
        if A.shape[0] > 200 and A.dtype.kind == "f":
            yield name, jcg.sparse_operator(A), jcg.precond.jacobi(A)


def block_rows() -> Iterator[list[Any]]:
    def together(A: Any, M: Any, B: Any) -> jcg.Solution:
        return jcg.block_cg(A, B, M=M, **OPTIONS)

    def apart(A: Any, M: Any, B: Any) -> jcg.Solution:
        return jax.vmap(lambda b: jcg.cg(A, b, M=M, **OPTIONS), 1, -1)(B)

    gains = []
    for name, A, M in systems():
        B = noise(A.shape[0], 16).astype("f8")
        ours, theirs = (compiled(f, A, M, B) for f in (together, apart))
        direct = [] if M else [compiled(cholesky, A, B)]
        race([ours, theirs, *direct], rounds=3)
        if not (ours.result.converged.all() and theirs.result.converged.all()):
            name += " (not converged)"
        gain = ours.over(theirs)
        steps = [int(e.result.steps.max()) for e in (ours, theirs)]
        gains.append([steps[1] / steps[0], gain.speedup])
        exact = "".join(str(ours.over(e)) for e in direct)
        yield [name, A.shape[0], steps[0], times(gains[-1][0]), gain, exact]
    yield ["geometric mean", "", "", *map(times, np.exp(np.log(gains).mean(0))), ""]


def block() -> None:
    header = ["matrix", "n", "steps", "fewer", "vs vmap(cg)", "vs Cholesky"]
    table("Block CG, 16 columns, float64, to 1e-6", header, block_rows())


def shift_rows() -> Iterator[list[Any]]:
    X, y = power_plant(0, 4000)
    K, shifts = kernel(squared_distances(X, X), 0), np.geomspace(0.1, 100, 16)

    def solvers(A: Any, rtol: float | None) -> list[Any]:
        def alone(K: Any, y: Any, s: Any) -> jcg.Solution:
            return jcg.cg(lambda v: A(K, v) + s * v, y, rtol=rtol)

        return [
            lambda K, y, s: jcg.shifted_cg(lambda v: A(K, v), y, s, rtol=rtol),
            lambda K, y, s: alone(K, y, s[0]),
            jax.vmap(alone, (None, None, 0)),
        ]

    def counting(K: Any, v: Any) -> Any:
        jax.debug.callback(columns.append, v[0])
        return K @ v

    columns: list[Any] = []
    for dtype, rtol in (("f8", 1e-6), ("f8", None), ("f4", 1e-3), ("f4", None)):
        args, counts = [jnp.asarray(x, dtype) for x in (K, y, shifts)], []
        for solve in solvers(counting, rtol)[:2]:
            columns.clear()
            assert jax.jit(solve)(*args).converged.all()
            jax.effects_barrier()
            counts.append(len(columns))
        ours, one, each = (compiled(f, *args) for f in solvers(jnp.matmul, rtol))
        race([ours, one, each], rounds=3)
        ratios = f"{counts[0] / counts[1]:.2f}", f"{one.speedup_over(ours):.2f}"
        gain = ours.over(each)
        yield [np.dtype(dtype), rtol, duration(ours.seconds), *ratios, gain]


def shifts() -> None:
    header = [
        "dtype",
        "rtol",
        "time",
        "products ÷ one's",
        "time ÷ one's",
        "vs vmap(cg)",
    ]
    table("16 shifts of a kernel of order 4,000", header, shift_rows())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if have_data("regression") and have_data("spd"):
        for part in sys.argv[1:] or ["block", "shifts"]:
            globals()[part]()
