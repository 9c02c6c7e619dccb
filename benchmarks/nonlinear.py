"""`jcg.nonlinear_cg` on CUTEst, in a batch beside its peers, and at scale."""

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
from benchmarks import quasi_newton
from benchmarks.cutest import load_problem, peer_calls
from benchmarks.data import have_data
from benchmarks.harness import compiled, duration, race, table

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


def quasi_newton_calls(name: str) -> dict[str, float]:
    problem = load_problem(name)
    start = jnp.asarray(problem.y0, float)

    def f(y: Array) -> Array:
        return problem.objective(y, problem.args)

    by_optax = jax.jit(lambda y: quasi_newton.optax_lbfgs(f, y, 1e-6, 5000)[1])
    calls, both = (
        {"optax.lbfgs": float(by_optax(start))},
        jax.jit(jax.value_and_grad(f)),
    )
    for label, solver in quasi_newton.OPTIMISTIX.items():
        calls[label] = math.inf
        if solver is not optimistix.BFGS or start.size <= quasi_newton.MOST_FOR_BFGS:
            calls[label] = quasi_newton.optimistix_calls(
                solver(0, 0), both, start, 1e-6, 5000
            )
    return calls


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
            for label, count in quasi_newton_calls(name).items():
                calls.setdefault(label, {})[name] = count
            print(name, *(calls[label][name] for label in VARIANTS), file=sys.stderr)
            jax.clear_caches()
    report(calls | peers)


def report(calls: Calls) -> None:
    base = calls["CG_DESCENT, no memory"]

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

    def gradient_norms(w: Array) -> Array:
        return abs(jax.vmap(jax.grad(loss))(w, args)).max(1)

    def by_optimistix(solver: Any, *args: Array) -> Array:
        adjoint = optimistix.ImplicitAdjoint(lineax.LU())
        options = {"max_steps": 5000, "adjoint": adjoint, "throw": False}
        return optimistix.minimise(loss, solver, zero, args, **options).value

    def by_optax(*args: Array) -> Array:
        """It has no derivative of its own, so it is given one by a dense solve."""

        def solve(_: Any, w: Array) -> Array:
            f = functools.partial(loss, args=args)
            return quasi_newton.optax_lbfgs(f, w, 1e-6, 5000)[0]

        def dense(product: Any, v: Array) -> Array:
            return jnp.linalg.solve(jax.jacobian(product)(v), v)

        return jax.lax.custom_root(
            lambda w: jax.grad(loss)(w, args), zero, solve, dense
        )

    def by_jcg(options: dict[str, float], *args: Array) -> Array:
        return jcg.nonlinear_cg(loss, zero, (args,), **options).x

    fits = {
        "jcg": functools.partial(by_jcg, {"rtol": 0, "atol": 1e-6}),
        "jcg, no tolerance": functools.partial(by_jcg, {}),
        "optax.lbfgs": by_optax,
    }
    for label, solver in quasi_newton.OPTIMISTIX.items():
        # It stops on steps, and this tolerance gives it about the same gradient.
        fits[label] = functools.partial(by_optimistix, solver(rtol=1e-5, atol=1e-5))

    def hypergradient(fit: Callable[..., Array]) -> Callable[..., Any]:
        return jax.grad(lambda *args: jnp.sum(jax.vmap(fit)(*args) ** 2))

    alone = [compiled(jax.vmap(fit), *args) for fit in fits.values()]
    with_gradient = [compiled(hypergradient(fit), *args) for fit in fits.values()]
    race(alone + with_gradient, rounds=5)
    for label, fit, both in zip(fits, alone, with_gradient, strict=True):
        norms = gradient_norms(fit.result)
        yield [
            label,
            f"{jnp.median(norms):.0e}, {norms.max():.0e}",
            duration(fit.seconds),
            alone[0].over(fit),
            with_gradient[0].over(both),
        ]


def regressions() -> None:
    header = ["solver", "gradient: median, worst", "fit", "jcg's gain"]
    header += ["with the hypergradient"]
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
