"""What a solve with no tolerance costs, beside one that stops at the threshold."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jcg
from benchmarks.harness import compiled, race, table
from benchmarks.workloads import five_point, noise, with_conditions


def systems(dtype: str) -> Iterator[tuple[str, Any, Any, Any]]:
    A = with_conditions(np.array([100.0]), 500)[0].astype(dtype)
    yield "dense 500², κ = 100", lambda A: A, A, noise(500).astype(dtype)
    centre = np.asarray(4 + 1 / 128, dtype)
    yield "256² stencil", five_point, centre, noise(256, 256).astype(dtype)


def solve(operator: Any, rtol: float | None, data: Any, b: Any) -> tuple[Any, Any]:
    solution = jcg.cg(operator(data), b, rtol=rtol)
    return solution.x.sum(), solution


def rows() -> Iterator[list[str]]:
    for dtype in ("float32", "float64"):
        threshold = float(np.finfo(dtype).eps) ** 0.5
        for name, operator, *args in systems(dtype):
            pair = [
                functools.partial(solve, operator, rtol) for rtol in (threshold, None)
            ]
            loose, default = (compiled(f, *args) for f in pair)
            gradients = [
                compiled(jax.grad(f, (0, 1), has_aux=True), *args) for f in pair
            ]
            race([loose, default])
            yield [
                f"{name}, {dtype}",
                " → ".join(str(e.result[1].steps) for e in (loose, default)),
                f"{loose.speedup_over(default):.1f}×",
                " → ".join(f"{e.compile_seconds:.1f}" for e in (loose, default)),
                " → ".join(f"{e.compile_seconds:.1f}" for e in gradients),
            ]


if __name__ == "__main__":
    with jax.enable_x64():
        header = ["system", "steps", "time", "compile, s", "compile the gradient, s"]
        table("From rtol=√eps to no tolerance", header, rows())
