"""`jcg.nonlinear_cg` on CUTEst, in a batch beside optimistix, and at scale."""

import functools
import math
import statistics
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import matplotlib.pyplot as plt
import numpy as np
import optimistix
from jax import Array

import jcg
from benchmarks.cutest import load_problem, peer_calls
from benchmarks.data import have_data
from benchmarks.harness import (
    compiled,
    duration,
    over_limit,
    products_alone,
    race,
    table,
)

FIGURE = Path(__file__).parents[1] / "docs" / "performance_profile.png"
VARIANTS: dict[str, Any] = {"jcg": {}, "jcg, rank=None": {"rank": None}}
Calls = dict[str, dict[str, float]]


def calls_needed(name: str, options: dict[str, Any]) -> float:
    """The evaluations to reach ‖∇f‖∞ ≤ 1e-6, infinite if 5,000 are not enough."""
    problem = load_problem(name)

    def f(y: Array) -> Array:
        return problem.objective(y, problem.args)

    rule = {"rtol": 0, "atol": 1e-6, "max_evaluations": 5000}
    solution = jax.jit(lambda y: jcg.nonlinear_cg(f, y, **rule, **options))(problem.y0)
    if not solution.converged:
        return math.inf
    # Compiled apart, the gradient rounds differently, so it is given some room.
    if not (norm := abs(jax.jit(jax.grad(f))(solution.x)).max()) <= 2e-6:
        print(f"False success on {name}: the gradient is {norm:.1e}.", file=sys.stderr)
        return math.inf
    return float(solution.evaluations)


def cutest() -> None:
    if not have_data("cutest_peers.csv"):
        return
    peers = peer_calls()
    base = peers["CG_DESCENT, no memory"]
    with jax.enable_x64():
        calls: Calls = {label: {} for label in VARIANTS}
        for name in base:
            for label, options in VARIANTS.items():
                calls[label][name] = calls_needed(name, options)
            print(name, *(calls[label][name] for label in VARIANTS), file=sys.stderr)
            jax.clear_caches()
    calls |= peers

    def row(label: str) -> list[Any]:
        ours = calls[label]
        both = [name for name in base if max(ours[name], base[name]) < math.inf]
        ratio = statistics.geometric_mean(ours[name] / base[name] for name in both)
        return [label, sum(map(math.isfinite, ours.values())), f"{ratio:.2f}"]

    header = ["solver", "solved", "calls ÷ those of CG_DESCENT without memory"]
    table(f"{len(base)} CUTEst problems", header, map(row, calls))
    plot_profile(calls)


def plot_profile(calls: Calls) -> None:
    counts = np.array([list(by_problem.values()) for by_problem in calls.values()])
    fewest = np.where(np.isfinite(counts.min(0)), counts.min(0), 1)
    factors = np.geomspace(1, 64, 300)
    figure, axes = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for label, ratios in zip(calls, counts / fewest, strict=True):
        solved = (ratios[:, None] <= factors).sum(0)
        axes.plot(factors, solved, label=label, lw=2.5 if label in VARIANTS else 1.2)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.set(xlabel="calls allowed, relative to the best solver on each problem")
    axes.set(ylabel=f"problems solved, of {counts.shape[1]}", xlim=(1, 64))
    axes.legend(loc="lower right", ncols=2, fontsize="small")
    figure.savefig(FIGURE, dpi=110)


def regression_rows() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    X = jnp.asarray(rng.normal(size=(1024, 100, 10)) * np.geomspace(0.3, 3, 10))
    y = jnp.sign(X @ rng.normal(size=10) + 2 * rng.normal(size=(1024, 100)))
    args, zero = (jnp.full(1024, -4.0), X, y), jnp.zeros(10)

    def loss(w: Array, args: Any) -> Array:
        log_weight, X, y = args
        return jnp.mean(jax.nn.softplus(-y * (X @ w))) + jnp.exp(log_weight) * w @ w / 2

    def by_optimistix(*args: Array) -> Array:
        solver = optimistix.NonlinearCG(rtol=1e-6, atol=1e-6)
        adjoint = optimistix.ImplicitAdjoint(lineax.LU())
        options = {"max_steps": 5000, "adjoint": adjoint, "throw": False}
        return optimistix.minimise(loss, solver, zero, args, **options).value

    def gradient_norms(w: Array) -> Array:
        return abs(jax.vmap(jax.grad(loss))(w, args)).max(1)

    # optimistix stops on steps, so jcg is held to the median gradient that it reaches.
    atol = float(jnp.median(gradient_norms(jax.jit(jax.vmap(by_optimistix))(*args))))

    def solution(*args: Array) -> jcg.NonlinearSolution:
        return jcg.nonlinear_cg(loss, zero, (args,), rtol=0, atol=atol)

    def by_jcg(*args: Array) -> Array:
        return solution(*args).x

    calls = jax.jit(jax.vmap(solution))(*args).evaluations.mean()
    gradients = jax.vmap(lambda args, w: jax.grad(loss)(w, args))

    def hypergradient(fit: Callable[..., Array]) -> Callable[..., Any]:
        def validation(*args: Array) -> tuple[Array, Array]:
            w = jax.vmap(fit)(*args)
            return jnp.sum(w**2), w

        return lambda *args: jax.grad(validation, has_aux=True)(*args)[::-1]

    jobs = {
        "fit": lambda f: lambda *args: [jax.vmap(f)(*args)],
        "hypergradient": hypergradient,
    }
    for name, job in jobs.items():
        ours, theirs = (compiled(job(fit), *args) for fit in (by_jcg, by_optimistix))
        bare = products_alone(gradients, args, jnp.zeros((1024, 10)))
        race([bare, ours, theirs], rounds=3)
        norms = [f"{gradient_norms(e.result[0]).max():.0e}" for e in (ours, theirs)]
        yield [
            name,
            " / ".join(norms),
            duration(ours.seconds),
            f"{ours.speedup_over(theirs):.1f}×",
            over_limit(ours, bare, calls),
        ]


def regressions() -> None:
    header = ["work", "worst gradient, jcg / optimistix", "jcg", "vs optimistix"]
    header += ["÷ the fit's gradients alone"]
    with jax.enable_x64():
        table("1,024 logistic regressions, float64", header, regression_rows())


def memory_rows() -> Iterator[list[str]]:
    def total(c: Array, **options: Any) -> Array:
        def f(x: Array) -> Array:
            return jnp.sum(jnp.cosh(x - c)) + jnp.sum(jnp.diff(x) ** 2)

        return jcg.nonlinear_cg(f, jnp.zeros_like(c), **options).x.sum()

    for n in (10_000, 100_000, 1_000_000):
        c = jnp.sin(jnp.arange(n, dtype="f4"))
        solves = [functools.partial(total, **options) for options in VARIANTS.values()]
        entrants = [compiled(jax.grad(solve), c) for solve in solves]
        race(entrants, rounds=1)
        vectors = [f"{entrant.peak_bytes / c.nbytes:.1f}" for entrant in entrants]
        yield [f"{n:,}", *vectors, duration(entrants[0].seconds)]


def memory() -> None:
    header = ["unknowns", *(f"vectors, {label}" for label in VARIANTS), "time"]
    table("Memory of a minimisation with its gradient", header, memory_rows())


if __name__ == "__main__":
    for part in sys.argv[1:] or ["regressions", "memory", "cutest"]:
        globals()[part]()
