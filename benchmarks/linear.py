"""`jcg.cg` beside jax.scipy, lineax and SciPy."""

import functools
import operator
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import jcg
from benchmarks.data import data_files, have_data, read_matrix
from benchmarks.harness import (
    Entrant,
    compiled,
    duration,
    megabytes,
    over_limit,
    products_alone,
    race,
    table,
)
from benchmarks.workloads import Workload, noise, poisson, workloads

RTOL = 1e-4
SPARSE_STEPS = 200


def with_jcg(A: Any, b: Any) -> Any:
    return jcg.cg(A, b, rtol=RTOL).x


def with_jax(A: Any, b: Any) -> Any:
    return jax.scipy.sparse.linalg.cg(A, b, tol=RTOL)[0]


def with_lineax(A: Any, b: Any, steps: int | None = None) -> Any:
    """lineax stops by another rule, so it is given the steps that the others need."""
    function = A if callable(A) else lambda v: A @ v
    tag = lineax.positive_semidefinite_tag
    operator = lineax.FunctionLinearOperator(function, jax.eval_shape(lambda: b), tag)
    solver = lineax.CG(rtol=0.0, atol=0.0, max_steps=steps, stabilise_every=None)
    return lineax.linear_solve(operator, b, solver, throw=False).value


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
    product = posed(work, lambda A, v: A(v) if callable(A) else A @ v)
    return products_alone(product, *args), members


def race_apart(ours: Entrant, numpy: Entrant, rounds: int) -> Entrant:
    """The threads of SciPy's BLAS go on spinning, and would slow whatever is next."""
    again = Entrant(ours.run)
    race([again, numpy], rounds, pause=0.2)
    return again


def dense_row(work: Workload) -> tuple[list[str], list[str]]:
    """The rows of one workload in the table of times and in that of resources."""
    args = work.data, work.b
    count = posed(work, lambda A, b: jcg.cg(A, b, rtol=RTOL).steps)
    counts = jax.jit(count)(*args)
    steps, (bare, members) = int(counts.max()), limit(work)
    ours, theirs = (compiled(posed(work, f), *args) for f in (with_jcg, with_jax))
    lx = compiled(posed(work, functools.partial(with_lineax, steps=steps)), *args)
    gradient = compiled(with_gradient(posed(work, with_jcg)), *args)
    numpy = Entrant(functools.partial(with_scipy, work, work.rows(work.b)))
    race([ours, theirs, lx, gradient, bare], rounds=11)
    again = race_apart(ours, numpy, rounds=2)
    entrants = ours, theirs, lx, numpy
    residuals = [work.residual(entrant.result) for entrant in entrants]
    reached = [residual <= 1.5 * RTOL for residual in residuals]
    if not reached[0]:
        raise SystemExit(f"{work.name}: jcg left a residual of {residuals[0]}")
    ratios = ours.speedup_over(theirs), ours.speedup_over(lx), again.speedup_over(numpy)
    times = [
        work.name,
        duration(ours.seconds),
        *(
            f"{ratio:.2f}×" if fair else "no solution"
            for ratio, fair in zip(ratios, reached[1:], strict=True)
        ),
        f"{ours.speedup_over(gradient):.2f}",
        over_limit(ours, bare, counts.sum() / members),
        f"{np.compress(reached, residuals).max():.2e}",
    ]
    resources = [
        work.name,
        " / ".join(f"{e.compile_seconds:.2f}" for e in entrants[:3]),
        " / ".join(megabytes(e.peak_bytes) for e in entrants[:3]),
        megabytes(gradient.peak_bytes),
    ]
    return times, resources


def dense() -> None:
    resources = []

    def rows() -> Iterator[list[str]]:
        for work in workloads():
            times, used = dense_row(work)
            resources.append(used)
            yield times

    peers = ["vs jax.scipy", "vs lineax", "vs SciPy"]
    header = [
        "work",
        "jcg",
        *peers,
        "with gradient ÷ without",
        "÷ products alone",
        "worst residual",
    ]
    table("Dense and matrix-free, float32", header, rows())
    header = ["work", "compile, s", "peak MB", "peak MB with gradient"]
    table("Resources: jcg / jax.scipy / lineax", header, resources)


def fixed_steps(A: Any, b: Any, steps: int = SPARSE_STEPS) -> Any:
    return jcg.cg(A, b, rtol=0, max_steps=steps).x


def sparse_row(A: Any) -> tuple[list[str], list[float]]:
    b = A @ np.ones(A.shape[0])
    start = time.perf_counter()
    laid_out = jcg.sparse_operator(A)
    set_up = time.perf_counter() - start
    # All take the same steps, and stop well before rounding sets them apart.
    count = jax.jit(functools.partial(jcg.cg, rtol=1e-10, max_steps=SPARSE_STEPS))
    steps = int(count(laid_out, b).steps)
    bcoo, rhs = BCOO.from_scipy_sparse(A), jnp.asarray(b)
    solve = functools.partial(fixed_steps, steps=steps)
    ours, traced = compiled(solve, laid_out, rhs), compiled(solve, bcoo, rhs)
    loss = eqx.filter_value_and_grad(lambda A, b: jnp.sum(solve(A, b) ** 2))
    gradient = compiled(lambda A, b: loss(A, b), laid_out, rhs)
    peers = [
        compiled(
            lambda A, b: jax.scipy.sparse.linalg.cg(A, b, tol=0, maxiter=steps)[0],
            bcoo,
            rhs,
        ),
        compiled(functools.partial(with_lineax, steps=steps), bcoo, rhs),
        Entrant(lambda: scipy.sparse.linalg.cg(A, b, rtol=0, maxiter=steps)[0]),
    ]
    bare = products_alone(operator.matmul, laid_out, rhs)
    race([ours, traced, gradient, bare, *peers[:2]])
    again = race_apart(ours, peers[2], rounds=5)
    errors = [e.result - 1.0 for e in (ours, traced, *peers)]
    norms = [np.sqrt(error @ (A @ np.asarray(error))) for error in errors]
    if not np.max(norms) <= 1.5 * np.min(norms):
        raise SystemExit(f"The errors are not equal: {norms}")
    ratios = [*map(ours.speedup_over, peers[:2]), again.speedup_over(peers[2])]
    ratios.append(traced.speedup_over(peers[0]))
    cells = [f"{A.nnz:,}", duration(set_up), duration(ours.seconds / steps)]
    cells += [f"{ratio:.2f}×" for ratio in ratios]
    cells += [f"{ours.speedup_over(gradient):.2f}", over_limit(ours, bare, steps)]
    return cells, ratios


def sparse_rows() -> Iterator[list[str]]:
    ratios = []
    for name in data_files("spd", ".mtx.gz"):
        A = read_matrix(name)
        if A.nnz > 50_000:
            cells, row = sparse_row(A)
            ratios.append(row)
            yield [name, *cells]
    means = [statistics.geometric_mean(column) for column in zip(*ratios, strict=True)]
    yield ["geometric mean", "", "", "", *(f"{mean:.2f}×" for mean in means), "", ""]


def sparse() -> None:
    header = ["matrix", "entries", "set-up", "a step", "vs jax.scipy", "vs lineax"]
    header += ["vs SciPy", "traced BCOO vs jax.scipy", "with gradient ÷ without"]
    header += ["÷ products alone"]
    if have_data("spd"):
        with jax.enable_x64():
            table("Sparse, float64", header, sparse_rows())


def growth_rows() -> Iterator[list[str]]:
    for side in (100, 316, 1000):
        A, n = jcg.sparse_operator(poisson(side, "f4")), side**2
        solve = compiled(functools.partial(fixed_steps, steps=50), A, noise(n))
        race([solve], rounds=3)
        gradients = [
            compiled(
                jax.grad(lambda b, A, k=k: fixed_steps(A, b, k).sum()), noise(n), A
            )
            for k in (50, 5000)
        ]
        sizes = [f"{entrant.peak_bytes / n:.1f}" for entrant in (solve, *gradients)]
        yield [f"{n:,}", f"{solve.seconds / 50 / n * 1e9:.2f}", *sizes]


def growth() -> None:
    header = ["unknowns", "ns a step", "bytes", "gradient, 50 steps", "5,000 steps"]
    table("Cost for each unknown, sparse Poisson, float32", header, growth_rows())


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
    for part in sys.argv[1:] or ["dense", "sparse", "growth", "first_call"]:
        globals()[part]()
