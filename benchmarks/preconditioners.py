"""Preconditioners: fewer steps, and whether that saves time."""

import functools
import operator
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import amjax
import jax
import jax.numpy as jnp
import numpy as np
import pyamg
from jax import Array
from jax.experimental.sparse import BCOO
from numpy.linalg import norm

import jcg
from benchmarks.data import data_files, have_data, read_matrix
from benchmarks.direct import cholmod, for_cholmod, sine_transform
from benchmarks.harness import (
    Entrant,
    compiled,
    duration,
    over_limit,
    products_alone,
    race,
    table,
)
from benchmarks.workloads import (
    cholesky,
    kernel,
    poisson,
    power_plant,
    squared_distances,
)

RTOL = 1e-6


def low_rank_rows() -> Iterator[list[Any]]:
    X, y = power_plant(0, 4000)

    def theirs(make: Callable[..., Any], K: Array, noise: float) -> Array:
        M = make(K, 150, shift=noise)
        return jax.scipy.sparse.linalg.cg(
            lambda v: K @ v + noise * v, y, M=M, tol=RTOL
        )[0]

    def ours(make: Callable[..., Any], K: Array, noise: float) -> jcg.Solution:
        M = make(K, 150, shift=noise)
        return jcg.cg(lambda v: K @ v + noise * v, y, M=M, rtol=RTOL)

    makers = {
        "nystrom": functools.partial(jcg.precond.nystrom, key=jax.random.key(0)),
        "pivoted_cholesky": jcg.precond.pivoted_cholesky,
    }
    for length, noise in ((1.0, 0.05), (2.0, 0.1)):
        K = kernel(squared_distances(X, X), np.log(length))
        entrants = [
            compiled(functools.partial(ours, f), K, noise) for f in makers.values()
        ]
        peers = [
            compiled(functools.partial(theirs, make), K, noise)
            for make in (lambda *_, **__: None, jcg.precond.pivoted_cholesky)
        ]
        peers.append(compiled(cholesky, K + noise * jnp.eye(len(y)), y))
        race([*entrants, *peers], rounds=3, pause=0.2)
        for name, e in zip(makers, entrants, strict=True):
            x, ratios = e.result.x, (e.over(peer) for peer in peers)
            residual = f"{norm(y - K @ x - noise * x) / norm(y):.1e}"
            cells = [e.result.steps, duration(e.seconds), *ratios, residual]
            yield [f"{length:g}, {noise:g}", f"`{name}`", *cells]


def low_rank() -> None:
    header = ["length, noise", "M", "steps", "time", "vs plain jax.scipy"]
    header += ["vs jax.scipy with `pivoted_cholesky`", "vs Cholesky", "residual"]
    if have_data("regression"):
        table("One kernel solve, rank 150, set-up included", header, low_rank_rows())


def fsai_rows() -> Iterator[list[Any]]:
    solve, gains = jax.jit(functools.partial(jcg.cg, rtol=1e-8)), []
    for name in data_files("spd", ".mtx.gz"):
        A = jcg.sparse_operator(read_matrix(name))
        if (A.rows == A.columns).all():
            continue
        b = A @ np.random.default_rng(0).normal(size=A.shape[0])
        setups = [
            Entrant(lambda f=f, A=A: jax.block_until_ready(f(A)))
            for f in (jcg.precond.jacobi, jcg.precond.fsai)
        ]
        race(setups, rounds=1)
        jacobi, fsai = (
            Entrant(
                lambda M=s.result, A=A, b=b: jax.block_until_ready(solve(A, b, M=M))
            )
            for s in setups
        )
        bare = products_alone(operator.matmul, A, b)
        race([jacobi, fsai, bare], rounds=3)
        if not (jacobi.result.converged and fsai.result.converged):
            raise SystemExit(f"{name} did not converge.")
        steps = int(jacobi.result.steps), int(fsai.result.steps)
        total = (jacobi.seconds + setups[0].seconds) / (
            fsai.seconds + setups[1].seconds
        )
        gains.append([steps[0] / steps[1], fsai.speedup_over(jacobi), total])
        limit = over_limit(fsai, bare, steps[1])
        yield [name, *steps, *(f"{gain:.2f}×" for gain in gains[-1]), limit]
    means = [statistics.geometric_mean(column) for column in zip(*gains, strict=True)]
    yield ["geometric mean", "", "", *(f"{mean:.2f}×" for mean in means), ""]


def fsai() -> None:
    header = ["matrix", "Jacobi steps", "FSAI steps", "fewer", "faster", "with set-up"]
    header += ["÷ products alone"]
    if have_data("spd"):
        table("FSAI against Jacobi, to 1e-8", header, fsai_rows())


def with_amjax(matrix: Any, hierarchy: Any, b: np.ndarray) -> Entrant:
    """pyamg's hierarchy as a preconditioner for jax.scipy, with damped Jacobi."""
    smoother = "jacobi", {"iterations": 1, "omega": 2 / 3}
    levels = amjax.MultilevelSolver.from_pyamg(hierarchy, smoother, smoother)

    def solve(A: BCOO, levels: Any, b: Array) -> Array:
        M = levels.aspreconditioner()
        return jax.scipy.sparse.linalg.cg(A, b, M=M, tol=1e-8)[0]

    return compiled(solve, BCOO.from_scipy_sparse(matrix), levels, b)


def multigrid_rows() -> Iterator[list[Any]]:
    for side in (128, 1024):
        matrix, b = poisson(side), np.random.default_rng(0).normal(size=side**2)
        A, start = jcg.sparse_operator(matrix), time.perf_counter()
        M = jcg.precond.multigrid(matrix)
        set_up = time.perf_counter() - start
        ours = compiled(lambda A, b, M: jcg.cg(A, b, M=M, rtol=1e-8), A, b, M)
        theirs = compiled(
            lambda A, b, M: jax.scipy.sparse.linalg.cg(A, b, M=M, tol=1e-8)[0], A, b, M
        )
        start, hierarchy = time.perf_counter(), pyamg.ruge_stuben_solver(matrix)
        their_set_up = time.perf_counter() - start
        in_jax = with_amjax(matrix, hierarchy, b)
        amg = Entrant(functools.partial(hierarchy.solve, b, tol=1e-8, accel="cg"))
        exact = Entrant(functools.partial(cholmod, for_cholmod(matrix), b))
        sines = Entrant(functools.partial(sine_transform, 4, b.reshape(side, side)))
        peers = theirs, in_jax, amg, exact, sines
        race([ours, *peers], rounds=3, pause=0.2)
        for entrant in ours, theirs:
            entrant.first_seconds += set_up
        for entrant in in_jax, amg:
            entrant.first_seconds += their_set_up
        answers = ours.result.x, *(np.ravel(peer.result) for peer in peers)
        worst = max(norm(b - matrix @ np.asarray(x)) for x in answers)
        cells = map(duration, (set_up, ours.seconds))
        ratios = (ours.over(peer) for peer in peers)
        steps, residual = ours.result.steps, f"{worst / norm(b):.0e}"
        yield [f"{side:,}²", steps, *cells, *ratios, residual]


def multigrid() -> None:
    header = ["grid", "steps", "set-up", "solve", "vs jax.scipy", "vs AMJax"]
    header += ["vs pyamg", "vs CHOLMOD", "vs sine transform", "worst residual"]
    table("Poisson with multigrid, to 1e-8", header, multigrid_rows())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[1:] or ["low_rank", "fsai", "multigrid"]:
        globals()[part]()
