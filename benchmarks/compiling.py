"""The time to trace and compile a gradient in A and b, beside the nearest peer's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix

import jcg
from benchmarks.harness import compiled, table

N, ROUNDS = 200, 3


def by_lineax(solver: Any, *tags: Any) -> Callable[..., Any]:
    def solve(A: Any, b: Any) -> Any:
        operator = lineax.FunctionLinearOperator(A, jax.eval_shape(lambda: b), tags)
        return lineax.linear_solve(operator, b, solver).value

    return solve


def energy(A: Any, b: Any) -> Callable[..., Any]:
    return lambda x, _=None: x @ (A(x) / 2 - b) + jnp.sum(x**4)


def by_optimistix(A: Any, b: Any) -> Any:
    solver = optimistix.NonlinearCG(1e-6, 1e-6)
    return optimistix.minimise(energy(A, b), solver, 0 * b).value


CG = by_lineax(lineax.CG(1e-6, 1e-6), lineax.positive_semidefinite_tag)
JOBS: list[tuple[str, Callable[..., Any], str, Callable[..., Any], tuple[int, ...]]] = [
    ("cg", lambda A, b: jcg.cg(A, b).x, "lineax's CG", CG, ()),
    ("cg, a batch of 64", lambda A, b: jcg.cg(A, b).x, "lineax's CG", CG, (64,)),
    ("a Box", lambda A, b: jcg.projected_cg(A, b, jcg.Box(0)).x, "lineax's CG", CG, ()),
    (
        "least_squares",
        lambda A, b: jcg.least_squares(A, b).x,
        "lineax's LSMR",
        by_lineax(lineax.LSMR(1e-6, 1e-6)),
        (),
    ),
    (
        "gmres",
        lambda A, b: jcg.gmres(A, b).x,
        "lineax's GMRES",
        by_lineax(lineax.GMRES(1e-6, 1e-6)),
        (),
    ),
    (
        "bicgstab",
        lambda A, b: jcg.bicgstab(A, b).x,
        "lineax's BiCGStab",
        by_lineax(lineax.BiCGStab(1e-6, 1e-6)),
        (),
    ),
    (
        "nonlinear_cg",
        lambda A, b: jcg.nonlinear_cg(energy(A, b), 0 * b).x,
        "optimistix's NonlinearCG",
        by_optimistix,
        (),
    ),
]


def row(name: str, ours: Any, peer: str, theirs: Any, batch: Any) -> list[str]:
    def seconds(solve: Any) -> float | None:
        def loss(A: Any, b: Any) -> Any:
            return jnp.sum(solve(lambda v: A @ v, b) ** 2)

        gradient = jax.grad(loss, (0, 1))
        gradient = jax.vmap(gradient) if batch else gradient
        args = np.ones((*batch, N, N), "f4"), np.ones((*batch, N), "f4")
        return compiled(gradient, *args).compile_seconds

    own, other = np.transpose([[seconds(ours), seconds(theirs)] for _ in range(ROUNDS)])
    return [name, f"{np.median(own):.1f} s", peer, f"{np.median(own / other):.1f}"]


if __name__ == "__main__":
    header = ["solver", "time", "peer", "time ÷ the peer's"]
    table("Compiling a gradient", header, (row(*job) for job in JOBS))
