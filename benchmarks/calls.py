"""What a call costs beside its steps: importing, compiling, and calling without jit."""

import functools
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np

import jcg
from benchmarks.harness import Entrant, compiled, duration, race, table
from benchmarks.workloads import noise, with_conditions

N, ROUNDS = 32, 3
SOLVERS: dict[str, Callable[..., jcg.Solution]] = {
    "cg": jcg.cg,
    "steepest_descent": jcg.steepest_descent,
    "trust_region_cg": lambda A, b: jcg.trust_region_cg(A, b, 1.0),
    "conjugate_directions": lambda A, b: jcg.conjugate_directions(A, b, jnp.eye(N)),
    "restarted_cg": functools.partial(jcg.restarted_cg, period=8, rank=16),
    "recycled_cg": lambda A, b: jcg.recycled_cg(A, b, jcg.Memory.empty(b, 8)),
    "projected_cg": lambda A, b: jcg.projected_cg(A, b, jcg.Equality(A[:4], b[:4])),
    "nonlinear_cg": lambda A, b: jcg.nonlinear_cg(lambda x: x @ (A @ x / 2 - b), 0 * b),
}


def system() -> tuple[jax.Array, jax.Array]:
    return jnp.asarray(with_conditions(np.array([100.0]), N)[0]), noise(N)


def eager_rows() -> Iterator[list[str]]:
    (A, b), tag = system(), lineax.positive_semidefinite_tag

    def by_lineax(operator: Any) -> Any:
        return lineax.linear_solve(operator, b, lineax.CG(1e-4, 1e-4)).value

    def as_function(f: Callable[..., Any]) -> Any:
        return lineax.FunctionLinearOperator(f, jax.ShapeDtypeStruct((N,), "f4"), tag)

    def product(v: jax.Array) -> jax.Array:
        return A @ v

    wrapped = as_function(product)
    jobs = {
        "a matrix": (lambda: A, lambda A: lineax.MatrixLinearOperator(A, tag)),
        "a function that lineax has wrapped once": (lambda: product, lambda _: wrapped),
        "a new closure each time": (lambda: lambda v: A @ v, as_function),
    }
    for name, (make, wrap) in jobs.items():
        calls = [
            lambda make=make: jcg.cg(make(), b, rtol=1e-4).x,
            lambda make=make, wrap=wrap: by_lineax(wrap(make())),
        ]
        ours, theirs = (Entrant(lambda f=f: f().block_until_ready()) for f in calls)
        race([ours, theirs])
        yield [name, duration(ours.seconds), ours.over(theirs)]


def eager() -> None:
    table("A repeated call without jit", ["A", "jcg", "vs lineax"], eager_rows())


def first_gradient() -> None:
    def seconds(solve: Callable[..., jcg.Solution]) -> float | None:
        gradient = jax.grad(lambda A, b: solve(A, b).x.sum(), (0, 1))
        return compiled(gradient, *system()).compile_seconds

    times = np.array([list(map(seconds, SOLVERS.values())) for _ in range(ROUNDS)])
    columns = SOLVERS, np.median(times, 0), np.median(times / times[:, :1], 0)
    rows = ([k, duration(t), f"{r:.1f}"] for k, t, r in zip(*columns, strict=True))
    table("The first gradient under jit", ["solver", "time", "÷ cg's"], rows)


def importing() -> None:
    script = "import jax, time; t = time.time(); import jcg; print(time.time() - t)"
    command = [sys.executable, "-c", script]
    seconds = statistics.median(
        float(subprocess.check_output(command)) for _ in range(5)
    )
    print(f"\nAfter JAX, importing jcg takes {duration(seconds)}.")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["importing", "eager", "first_gradient"]:
        globals()[part]()
