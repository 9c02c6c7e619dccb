"""`jcg.cg` beside jax.scipy, lineax, SOLVAX, SciPy and direct solvers."""

import functools
import operator
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.sparse.linalg
import solvax

import jcg
from benchmarks.direct import sine_transform
from benchmarks.harness import (
    Entrant,
    compiled,
    duration,
    megabytes,
    over_limit,
    products_alone,
    race,
    race_apart,
    table,
)
from benchmarks.workloads import Workload, cholesky, five_point, noise, workloads

RTOL = 1e-4


def with_jcg(A: Any, b: Any) -> Any:
    return jcg.cg(A, b, rtol=RTOL).x


def with_jax(A: Any, b: Any) -> Any:
    return jax.scipy.sparse.linalg.cg(A, b, tol=RTOL)[0]


def as_function(A: Any) -> Callable[[Any], Any]:
    return A if callable(A) else lambda v: A @ v


def with_lineax(A: Any, b: Any, steps: int | None = None) -> Any:
    """lineax stops by another rule, so it is given the steps that the others need."""
    function, tag = as_function(A), lineax.positive_semidefinite_tag
    operator = lineax.FunctionLinearOperator(function, jax.eval_shape(lambda: b), tag)
    solver = lineax.CG(rtol=0.0, atol=0.0, max_steps=steps, stabilise_every=None)
    return lineax.linear_solve(operator, b, solver, throw=False).value


def with_solvax(A: Any, b: Any) -> Any:
    return solvax.pcg(as_function(A), b, rtol=RTOL).x


def with_scipy(work: Workload, rows: np.ndarray) -> np.ndarray:
    members = zip(work.matrices, rows, strict=True)
    return np.array([scipy.sparse.linalg.cg(A, b, rtol=RTOL)[0] for A, b in members])


def posed(work: Workload, solve: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def one(data: Any, b: Any) -> Any:
        return solve(work.operator(data), b)

    return one if work.axes is None else jax.vmap(one, work.axes)


def with_gradient(solve: Callable[..., Any]) -> Callable[..., Any]:
    def loss(data: Any, b: Any) -> Any:
        # Weights like b make the adjoint system as hard as the system itself.
        pairs = zip(*map(jax.tree.leaves, (solve(data, b), b)), strict=True)
        return sum(jnp.sum(x * jnp.flip(weights)) for x, weights in pairs)

    return jax.value_and_grad(loss, (0, 1))


def limit(work: Workload) -> tuple[Entrant, int]:
    """Bare products, and the members in each. Those of a large batch are in cache."""
    members, args = min(16, len(work.matrices)), (work.data, work.b)
    if work.axes == (None, 0):
        return products_alone(operator.matmul, work.data, work.b.T), members
    if work.axes == (0, 0):
        args = jax.tree.map(lambda x: x[:members], args)
    product = posed(work, lambda A, v: as_function(A)(v))
    return products_alone(product, *args), members


def direct(work: Workload) -> Entrant:
    """The quickest direct solver that the structure of the system allows."""
    if work.operator is five_point:
        args = float(work.data), np.asarray(work.b)
        return Entrant(functools.partial(sine_transform, *args))
    solve = functools.partial(jax.tree.map, cholesky)
    return compiled(
        jax.vmap(solve, work.axes) if work.axes else solve, work.data, work.b
    )


def dense_row(work: Workload) -> tuple[list[str], list[str]]:
    """The rows of one workload in the table of times and in that of resources."""
    args = work.data, work.b
    count = posed(work, lambda A, b: jcg.cg(A, b, rtol=RTOL).steps)
    counts = jax.jit(count)(*args)
    steps, (bare, members) = int(counts.max()), limit(work)
    solvers = with_jcg, with_jax, with_solvax
    ours, theirs, sx = (compiled(posed(work, f), *args) for f in solvers)
    lx = compiled(posed(work, functools.partial(with_lineax, steps=steps)), *args)
    gradient = compiled(with_gradient(posed(work, with_jcg)), *args)
    numpy = Entrant(functools.partial(with_scipy, work, work.rows(work.b)))
    exact = direct(work)
    race([ours, theirs, lx, sx, gradient, bare], rounds=7)
    beside_exact, beside_numpy = (
        race_apart(ours, [exact], 5),
        race_apart(ours, [numpy], 1),
    )
    if not (residual := work.residual(ours.result)) <= 1.5 * RTOL:
        raise SystemExit(f"{work.name}: jcg left a residual of {residual}")
    races = [(ours, peer) for peer in (theirs, lx, sx)]
    races += [(beside_numpy, numpy), (beside_exact, exact)]
    gains = [
        mine.over(peer) if work.residual(peer.result) <= 1.5 * RTOL else None
        for mine, peer in races
    ]
    cells = [
        work.name,
        duration(ours.seconds),
        *(gain or "no solution" for gain in gains),
        f"{ours.speedup_over(gradient):.1f}",
        over_limit(ours, bare, counts.sum() / members),
    ]
    entrants = ours, theirs, lx
    resources = [
        work.name,
        " / ".join(megabytes(e.peak_bytes) for e in entrants),
        megabytes(gradient.peak_bytes),
    ]
    return cells, resources


def dense() -> None:
    resources = []

    def rows() -> Iterator[list[str]]:
        for work in workloads():
            cells, used = dense_row(work)
            resources.append(used)
            yield cells

    peers = ["vs jax.scipy", "vs lineax", "vs SOLVAX", "vs SciPy", "vs direct"]
    header = [
        "work",
        "jcg",
        *peers,
        "with gradient ÷ without",
        "÷ products alone",
    ]
    table("Dense and matrix-free, float32", header, rows())
    header = ["work", "peak MB", "peak MB with gradient"]
    table("Resources: jcg / jax.scipy / lineax", header, resources)


def through_network(solve: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """A solve with the damped Gauss-Newton matrix of a network of four layers."""

    def network(weights: list[Any], x: Any) -> Any:
        return functools.reduce(lambda x, w: jnp.tanh(x @ w), weights, x)

    def outputs(weights: list[Any], x: Any) -> Any:
        _, J = jax.linearize(lambda weights: network(weights, x), weights)
        transpose = jax.linear_transpose(J, weights)
        step = solve(lambda v: jax.tree.map(jnp.add, transpose(J(v))[0], v), weights)
        return network(step, x)

    return outputs


def first_call_rows() -> Iterator[list[str]]:
    def jitted(function: Callable[..., Any], *args: Any) -> float:
        return compiled(function, *args).compile_seconds

    def eager(function: Callable[..., Any], *args: Any) -> float:
        jax.clear_caches()
        start = time.perf_counter()
        jax.block_until_ready(function(*args))
        return time.perf_counter() - start

    small, network = (jnp.eye(32), noise(32)), (4 * [noise(80, 80) / 9], noise(80, 80))
    jobs = {
        "32², under jit": (jitted, lambda solve: solve, small),
        "32², without jit": (eager, lambda solve: solve, small),
        "a network's Gauss-Newton matrix": (jitted, through_network, network),
    }
    for name, (seconds, pose, args) in jobs.items():
        cells = []
        for wrap in (lambda f: f, with_gradient):
            functions = [wrap(pose(solve)) for solve in (with_jcg, with_jax)]
            rounds = [[seconds(f, *args) for f in functions] for _ in range(5)]
            ours, theirs = np.transpose(rounds)
            cells += [duration(np.median(ours)), f"{np.median(ours / theirs):.1f}"]
        yield [name, *cells]


def first_call() -> None:
    header = ["system", "solve", "÷ jax.scipy", "gradient", "÷ jax.scipy"]
    table("The first call", header, first_call_rows())


if __name__ == "__main__":
    for part in sys.argv[1:] or ["dense", "first_call"]:
        globals()[part]()
