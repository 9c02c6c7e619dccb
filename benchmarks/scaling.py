"""What each solver communicates and stores, read from its compiled program."""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jcg
from benchmarks.harness import table

N, DEVICES = 400_000, 4


def linear(solve: Callable[..., Any], **options: Any) -> Callable[[Array, Array], Any]:
    return lambda a, b: solve(lambda v: a * v, b, **options).x


def minimise(a: Array, b: Array, **options: Any) -> Array:
    return jcg.nonlinear_cg(lambda x: jnp.sum(a * x**2 / 2 - b * x), b, **options).x


def recycled(A: Any, b: Array) -> jcg.Solution:
    rows = b * jnp.arange(16.0)[:, None]
    solution = jcg.recycled_cg(A, b, jcg.Memory(rows, rows[:4]))
    return jcg.Solution(solution, *4 * [None])  # Keeps the memory from being pruned.


def summed(A: Any, b: Array) -> jcg.Solution:
    return jcg.projected_cg(A, b, jcg.Equality(jnp.ones((1, N)), jnp.ones(1)))


def along(A: Any, b: Array) -> jcg.Solution:
    return jcg.conjugate_directions(A, b, b[:, None] ** jnp.arange(8))


def bounded(A: Any, b: Array) -> jcg.Solution:
    return jcg.projected_cg(A, b, jcg.Box(0.0, 1.0))


def block(a: Array, b: Array) -> Array:
    return jcg.block_cg(lambda v: a * v, b[:, None] ** jnp.arange(8)).x


def smooth(r: Array) -> Array:
    return r * (1 + jnp.arange(N) % 2)


SOLVERS = {
    "`cg`": linear(jcg.cg),
    "`cg` with M": linear(jcg.cg, M=smooth),
    "`single_reduction`": linear(jcg.cg, variant="single_reduction"),
    "`single_reduction` with M": linear(jcg.cg, M=smooth, variant="single_reduction"),
    "`steepest_descent`": linear(jcg.steepest_descent),
    "`conjugate_directions`, 8 of them": linear(along),
    "`trust_region_cg`": linear(jcg.trust_region_cg, radius=1.0),
    "`projected_cg`, one dense row": linear(summed),
    "`projected_cg`, a box": linear(bounded),
    "`minres`": linear(jcg.minres),
    "`gmres`, restart 30": linear(jcg.gmres, restart=30),
    "`bicgstab`": linear(jcg.bicgstab),
    "`least_squares`": linear(jcg.least_squares),
    "`block_cg`, 8 columns": block,
    "`shifted_cg`, 8 shifts": linear(jcg.shifted_cg, shifts=list(range(8))),
    "`restarted_cg`, period 8, rank 16": linear(jcg.restarted_cg, period=8, rank=16),
    "`recycled_cg`, rank 16": linear(recycled),
    "`nonlinear_cg`, rank 12": minimise,
    "`nonlinear_cg`, no memory": functools.partial(minimise, rank=None),
}


def rows() -> Iterator[list[Any]]:
    mesh = jax.make_mesh((DEVICES,), ("i",), (jax.sharding.AxisType.Auto,))
    vector = jax.ShapeDtypeStruct(
        (N,), "f4", sharding=jax.NamedSharding(mesh, jax.P("i"))
    )
    for name, solve in SOLVERS.items():
        program = jax.jit(solve).lower(vector, vector).compile()
        text, memory = program.as_text(), program.memory_analysis()
        loops = set(re.findall(r"body=(%[\w.-]+)", text))
        bodies = [
            c.strip()
            for c in text.split("\n\n")
            if c.split()[:1] and c.split()[0] in loops
        ]
        counts = [(" while(" in body, body.count(" all-reduce(")) for body in bodies]
        inner, outer = (
            [n for has, n in counts if has == k and n] for k in (False, True)
        )
        stored = (
            (memory.temp_size_in_bytes + memory.output_size_in_bytes)
            * DEVICES
            / (4 * N)
        )
        yield [
            name,
            *(", ".join(map(str, c)) for c in (inner, outer)),
            text.count(" all-gather("),
            f"{stored:.0f}",
        ]


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", DEVICES)
    header = ["solver", "all-reduces in each innermost loop", "in each outer loop"]
    table("Collectives and storage", [*header, "all-gathers", "vectors stored"], rows())
