"""Multigrid from a function: its steps, its speed, and its cost in a training loop."""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
from jax import Array, lax

import jcg
from benchmarks.direct import sine_transform
from benchmarks.harness import Entrant, compiled, duration, race, table
from tests.grids import WALLS, Diffusion, inclusion, laplacian, source

CONTRAST, ERROR = 1e3, 1e-5
Solve = Callable[..., Array]


def name_of(shape: tuple[int, ...]) -> str:
    return f"{shape[0]:,}{'²³'[len(shape) - 2]}"


def with_multigrid(A: Any, b: Array, **options: Any) -> jcg.Solution:
    return jcg.cg(A, b, M=jcg.precond.stencil_multigrid(A, like=b), **options)


def steps_rows() -> Iterator[list[Any]]:
    solve = jax.jit(functools.partial(with_multigrid, rtol=1e-8, on_failure="raise"))
    with jax.enable_x64():
        for shape in (128, 128), (512, 512), (1024, 1024), (64, 64, 64):
            k, b = inclusion(shape, CONTRAST), source(shape)
            yield [name_of(shape), *(solve(Diffusion.of(k, w), b).steps for w in WALLS)]


def steps() -> None:
    table("Steps to 1e-8 in float64", ["grid", *WALLS], steps_rows())


def between_walls(links: Any) -> Callable[[Array], Array]:
    """Diffusion as it is quickest to run. A side of n cells has n + 1 links."""

    def A(u: Array) -> Array:
        padded, inner = jnp.pad(u, 1), (slice(1, -1),) * u.ndim
        return sum(
            lax.slice_in_dim(link, j, j + len(u), 1, axis)
            * (
                u
                - padded[
                    *inner[:axis], slice(2 * j, 2 * j + len(u)), *inner[axis + 1 :]
                ]
            )
            for axis, link in enumerate(links)
            for j in (0, 1)
        )

    return A


def links_of(k: Array) -> list[Array]:
    """The harmonic means. A fixed wall is half a cell away."""
    result = []
    for axis in range(k.ndim):
        wide = jnp.pad(1 / k, [(int(a == axis),) * 2 for a in range(k.ndim)])
        ends = (lax.slice_in_dim(wide, j, j + len(k) + 1, 1, axis) for j in (0, 1))
        result.append(2 / sum(ends))
    return result


@jax.jit
def with_jacobi(links: Any, diagonal: Array, b: Array, rtol: float) -> Array:
    A = between_walls(links)
    return jax.scipy.sparse.linalg.cg(A, b, tol=rtol, M=lambda r: r / diagonal)[0]


def with_pyamg(A: Any, b: np.ndarray, rtol: float) -> np.ndarray:
    return pyamg.ruge_stuben_solver(A).solve(b.ravel(), tol=rtol, accel="cg")


def error(x: Any, exact: np.ndarray) -> Any:
    return np.linalg.norm(np.ravel(x) - exact) / np.linalg.norm(exact)


def loosest(solve: Callable[[float], Any], exact: np.ndarray) -> Entrant:
    """A peer at the loosest tolerance that is accurate enough, or else at its best."""
    errors = {}
    for rtol in 3e-5, 1e-5, 3e-6, 1e-6, 3e-7:
        errors[rtol] = error(solve(rtol), exact)
        if errors[rtol] <= ERROR:
            break
    rtol = next(rtol for rtol in errors if errors[rtol] <= 1.1 * min(errors.values()))
    return Entrant(lambda: jax.block_until_ready(solve(rtol)))


def speed_rows() -> Iterator[list[Any]]:
    for shape in (256, 256), (512, 512), (1024, 1024), (128, 128, 128):
        k, b = inclusion(shape, CONTRAST), source(shape)
        A = Diffusion.of(k, "fixed").matrix().tocsr()
        A.indices, A.indptr = A.indices.astype("int32"), A.indptr.astype("int32")
        links, single = links_of(jnp.asarray(k)), jnp.asarray(b)
        diagonal = jnp.asarray(A.diagonal().reshape(shape))
        exact = with_pyamg(A, b, 1e-10)
        entrants = ours, jacobi, amg = (
            compiled(lambda k, b: with_multigrid(between_walls(k), b), links, single),
            loosest(functools.partial(with_jacobi, links, diagonal, single), exact),
            loosest(functools.partial(with_pyamg, A, b), exact),
        )
        race(entrants, rounds=5 if b.size < 1e6 else 3, pause=0.2)
        assert ours.result.converged
        answers = ours.result.x, jacobi.result, amg.result
        errors = (f"{error(x, exact):.0e}" for x in answers)
        cells = name_of(shape), ours.result.steps, duration(ours.seconds)
        gains = (ours.over(peer) for peer in (jacobi, amg))
        yield [*cells, *gains, ", ".join(errors)]


def speed() -> None:
    header = ["grid", "steps", "time", "vs Jacobi", "vs pyamg", "errors"]
    table("One solve, with its set-up", header, speed_rows())


def constant_rows() -> Iterator[list[Any]]:
    for side in 511, 1023:
        b = source((side, side)).astype("f4")
        ours = compiled(functools.partial(with_multigrid, laplacian), jnp.asarray(b))
        exact = Entrant(functools.partial(sine_transform, 4, b))
        race([ours, exact], pause=0.1)
        gain = ours.over(exact)
        yield [name_of(b.shape), duration(ours.seconds), gain]


def constant() -> None:
    header = ["grid", "time", "vs a sine transform"]
    table("Constant coefficients", header, constant_rows())


def through_time(solve: Solve, count: int) -> Callable[..., Array]:
    """The gradient through some solves, each of which changes the next coefficients."""

    def loss(k: Array, b: Array, *args: Any) -> Array:
        def step(k: Array, _: None) -> tuple[Array, None]:
            return k * (1 + 1e-3 * jnp.tanh(solve(k, b, *args))), None

        return lax.scan(step, k, length=count)[0].sum()

    return jax.grad(loss)


def algebraic(k: Array, b: Array, uniform: Any, M: Any) -> Array:
    i, j, k = uniform.rows, uniform.columns, k.ravel()
    links = jnp.where(i == j, 0, 2 / (1 / k[i] + 1 / k[j]))
    diagonal = jax.ops.segment_sum(links, i, k.size) + k * (uniform @ jnp.ones_like(k))
    A = uniform.with_values(jnp.where(i == j, diagonal[i], -links))
    return jcg.cg(A, b.ravel(), M=M.refresh(A)).x.reshape(b.shape)


def training_rows() -> Iterator[list[Any]]:
    def on_grid(solver: Callable[..., Any]) -> Solve:
        return lambda k, b, *_: solver(between_walls(links_of(k)), b)

    solves = {
        "jax.scipy": on_grid(lambda A, b: jax.scipy.sparse.linalg.cg(A, b)[0]),
        "no M": on_grid(lambda A, b: jcg.cg(A, b).x),
        "stencil": on_grid(lambda A, b: with_multigrid(A, b).x),
        "algebraic": algebraic,
    }
    for shape in (512, 512), (64, 64, 64):
        k, b = jnp.asarray(inclusion(shape, CONTRAST)), jnp.asarray(source(shape))
        uniform = jcg.sparse_operator(Diffusion.of(np.ones(shape), "fixed").matrix())
        args = k, b, uniform, jcg.precond.multigrid(uniform)
        for name, solve in solves.items():
            ten, twenty = (compiled(through_time(solve, n), *args) for n in (10, 20))
            seconds = min(ten.compile_seconds or 0, twenty.compile_seconds or 0)
            kept = ((twenty.peak_bytes or 0) - (ten.peak_bytes or 0)) / b.nbytes
            yield [name_of(shape), name, duration(seconds), f"{kept / 10:.1f}"]


def training() -> None:
    header = ["grid", "solver", "compile", "grids kept in a time step"]
    table("The gradient through ten solves", header, training_rows())


if __name__ == "__main__":
    for part in sys.argv[1:] or ["steps", "speed", "constant", "training"]:
        globals()[part]()
