"""What the checks cost: beside a loose tolerance, and beside a bare loop of CG."""

import bisect
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jcg
from benchmarks.direct import sine_transform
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


def bare_cg(centre: Any, b: Any, steps: Any) -> Any:
    def step(_: int, state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, r, d, rho = state
        Ad = five_point(centre)(d)
        alpha = rho / jnp.vdot(d, Ad)
        r = r - alpha * Ad
        return x + alpha * d, r, r + jnp.vdot(r, r) / rho * d, jnp.vdot(r, r)

    return lax.fori_loop(0, steps, step, (0 * b, b, b, jnp.vdot(b, b)))[0]


def beside_a_bare_loop(name: str, centre: float, b: np.ndarray) -> list[Any]:
    """The loop is told the fewest steps that bring it within 10% of jcg's error."""
    args, truth = (np.float32(centre), np.float32(b)), sine_transform(centre, b)

    def error(x: Any) -> float:
        return np.linalg.norm(x - truth) / np.linalg.norm(truth)

    ours = compiled(lambda centre, b: jcg.cg(five_point(centre), b), *args)
    solution, bare = ours.run(), jax.jit(bare_cg)
    steps = bisect.bisect(
        range(solution.steps),
        False,
        key=lambda k: error(bare(*args, k)) <= 1.1 * error(solution.x),
    )
    theirs = compiled(bare_cg, *args, steps)
    race([ours, theirs], rounds=5)
    ratio = f"{theirs.speedup_over(ours):.2f}"
    return [name, f"{error(solution.x):.0e}", solution.steps, steps, ratio]


if __name__ == "__main__":
    loads = [
        ("Poisson, a rough load", 4, np.float64(noise(512, 512))),
        ("shifted by 1/128", 4 + 1 / 128, np.float64(noise(512, 512))),
        ("Poisson, a constant load", 4, np.ones((512, 512))),
    ]
    header = ["system", "error", "steps", "the loop's", "time ÷ the loop's"]
    table(
        "On 512², beside a bare loop", header, (beside_a_bare_loop(*x) for x in loads)
    )
    with jax.enable_x64():
        header = ["system", "steps", "time", "compile, s", "compile the gradient, s"]
        table("From rtol=√eps to no tolerance", header, rows())
