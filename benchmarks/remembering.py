"""Preconditioners, restarts and recycling: fewer steps, and whether that saves time."""

import functools
import operator
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pyamg
from jax import Array, lax
from numpy.linalg import norm

import jcg
from benchmarks.data import data_files, have_data, read_matrix, read_regression
from benchmarks.harness import (
    Entrant,
    compiled,
    duration,
    over_limit,
    products_alone,
    race,
    table,
)
from benchmarks.workloads import poisson, with_conditions

RTOL = 1e-6
Solver = Callable[[Any, Array, Any], tuple[Array, Any, Any]]


def squared_distances(X: Array, Y: Array) -> Array:
    return sum((x[:, None] - y) ** 2 for x, y in zip(X.T, Y.T, strict=True))


def kernel(squares: Array, log_length: Array | float) -> Array:
    return jnp.exp(-squares / (2 * jnp.exp(2 * log_length)))


class Training:
    """Twenty steps of Adam through a solve, with each way of solving.

    `system(parameters, data)` returns A, b and the loss as a function of x.
    """

    def __init__(self, system: Callable[..., Any], data: Any, start: Any, rank: int):
        self.system, self.data, self.start = system, data, start
        self.zero = jnp.zeros_like(system(start, data)[1])
        self.memory = jcg.Memory.empty(self.zero, rank)
        self.adjoint_steps: list[int] = []

    def _report(self, status: jcg.Status, steps: int, residual: float) -> None:
        if status != jcg.Status.CONVERGED:
            raise SystemExit(f"An adjoint solve ended with {status.name}.")
        self.adjoint_steps.append(steps)

    def with_jcg(self, A: Any, b: Array, state: Any) -> tuple[Array, Any, Any]:
        options = {"rtol": RTOL, "derivative": jcg.Implicit(report=self._report)}
        if isinstance(state, jcg.Memory):
            solution = jcg.recycled_cg(A, b, state, **options)
            return solution.x, solution.memory, solution.steps
        solution = jcg.cg(A, b, state, **options)
        return solution.x, None if state is None else solution.x, solution.steps

    def with_jax(self, A: Any, b: Array, state: Any) -> tuple[Array, Any, Any]:
        x, _ = jax.scipy.sparse.linalg.cg(A, b, state, tol=RTOL)
        return x, None if state is None else x, 0

    def train(self, solve: Solver, state: Any, data: Any) -> tuple[Any, Array, Array]:
        optimiser = optax.adam(0.02)

        def loss(parameters: Any, state: Any) -> tuple[Array, Any]:
            A, b, score = self.system(parameters, data)
            x, state, steps = solve(A, b, state)
            residual = jnp.linalg.norm(b - A(x)) / jnp.linalg.norm(b)
            return score(x), (state, steps, residual)

        def step(carry: Any, _: None) -> tuple[Any, Any]:
            parameters, moments, state = carry
            gradient, (state, *record) = jax.grad(loss, has_aux=True)(parameters, state)
            updates, moments = optimiser.update(gradient, moments)
            return (optax.apply_updates(parameters, updates), moments, state), record

        carry = self.start, optimiser.init(self.start), state
        (parameters, *_), (steps, residuals) = lax.scan(step, carry, length=20)
        return parameters, steps.sum(), residuals.max()

    def rows(self, rounds: int, *product: Any) -> Iterator[list[Any]]:
        """`product` is a function and its data, to time the products alone.

        jax.scipy does not count its steps. They are those of `jcg.cg`.
        """
        ways = {
            "jax.scipy": (self.with_jax, None),
            "jax.scipy, warm starts": (self.with_jax, self.zero),
            "jcg.cg": (self.with_jcg, None),
            "jcg.recycled_cg": (self.with_jcg, self.memory),
        }
        entrants = {
            k: compiled(functools.partial(self.train, f), s, self.data)
            for k, (f, s) in ways.items()
        }
        bare, counts = products_alone(*product, self.zero), {}
        for _ in range(rounds):
            for name, entrant in entrants.items():
                self.adjoint_steps.clear()
                start = time.perf_counter()
                entrant.result = entrant.run()
                entrant.times.append(time.perf_counter() - start)
                jax.effects_barrier()
                counts[name] = int(entrant.result[1]) + sum(self.adjoint_steps)
            race([bare], rounds=1)
        for name, entrant in entrants.items():
            fewer = f"{counts['jcg.cg'] / counts[name]:.2f}×" if counts[name] else ""
            faster = f"{entrant.speedup_over(entrants['jax.scipy']):.2f}×"
            residual = f"{entrant.result[2]:.1e}"
            seconds, steps = duration(entrant.seconds), counts[name] or ""
            limit = steps and over_limit(entrant, bare, steps)
            yield [name, steps, fewer, seconds, faster, residual, limit]


TRAINING = ["solver", "steps", "fewer", "time", "vs jax.scipy", "worst residual"]
TRAINING += ["÷ products alone"]


def kernels() -> None:
    if not have_data("regression"):
        return
    X, y = map(jnp.asarray, read_regression("power_plant"))
    (X, X_test), (y, y_test) = ((a[:4000], a[4000:4500]) for a in (X, y))

    def system(parameters: Array, squares: tuple[Array, Array]) -> Any:
        K, held_out = (kernel(part, parameters[0]) for part in squares)
        noise = jnp.exp(parameters[1])

        def error(x: Array) -> Array:
            return jnp.mean((held_out @ x - y_test) ** 2)

        return lambda v: K @ v + noise * v, y, error

    squares = squared_distances(X, X), squared_distances(X_test, X)
    training = Training(system, squares, jnp.log(jnp.array([1.0, 0.05])), rank=192)
    rows = training.rows(3, operator.matmul, kernel(squares[0], 0.0))
    table("Kernel regression, 20 training steps, rank 192", TRAINING, rows)
    header = ["length, noise", "M", "steps", "time", "vs jax.scipy", "residual"]
    header += ["÷ products alone"]
    table("One kernel solve, set-up included", header, single_rows(squares[0], y))


def single_rows(squares: Array, y: Array) -> Iterator[list[str]]:
    def theirs(K: Array, noise: float) -> Array:
        return jax.scipy.sparse.linalg.cg(lambda v: K @ v + noise * v, y, tol=RTOL)[0]

    def ours(make: Callable[..., Any], K: Array, noise: float) -> jcg.Solution:
        M = make(K, 150, shift=noise)
        return jcg.cg(lambda v: K @ v + noise * v, y, M=M, rtol=RTOL)

    makers = {
        "nystrom": functools.partial(jcg.precond.nystrom, key=jax.random.key(0)),
        "pivoted_cholesky": jcg.precond.pivoted_cholesky,
    }
    for length, noise in ((1.0, 0.05), (2.0, 0.1)):
        K = kernel(squares, np.log(length))
        peer = compiled(theirs, K, noise)
        entrants = [
            compiled(functools.partial(ours, f), K, noise) for f in makers.values()
        ]
        bare = products_alone(operator.matmul, K, y)
        race([peer, *entrants, bare], rounds=7)
        for name, e in zip(makers, entrants, strict=True):
            x, steps = e.result.x, e.result.steps
            residual = norm(y - K @ x - noise * x) / norm(y)
            cells = [steps, duration(e.seconds), f"{e.speedup_over(peer):.1f}×"]
            cells += [f"{residual:.1e}", over_limit(e, bare, steps)]
            yield [f"{length:g}, {noise:g}", f"{name}, rank 150", *cells]


def diffusion() -> None:
    grid = jnp.linspace(0, 1, 65)
    truth = jnp.sin(5 * grid[:, None]) * jnp.cos(4 * grid)
    heat = jnp.exp(-((grid[1:, None] - 0.3) ** 2 + (grid[1:] - 0.6) ** 2) / 0.02)

    def diffusing(log_k: Array) -> Callable[[Array], Array]:
        k = jnp.exp(log_k)

        def apply(u: Array) -> Array:
            down = k[:, 1:] * jnp.diff(u, axis=0, prepend=0.0, append=0.0)
            across = k[1:] * jnp.diff(u, axis=1, prepend=0.0, append=0.0)
            return -jnp.diff(down, axis=0) - jnp.diff(across, axis=1)

        return apply

    def system(log_k: Array, measured: Array) -> Any:
        return diffusing(log_k), heat, lambda u: jnp.mean((u - measured) ** 2)

    measured = jcg.cg(diffusing(truth), heat).x
    training = Training(system, measured, jnp.zeros_like(truth), rank=32)
    rows = training.rows(5, lambda log_k, u: diffusing(log_k)(u), truth)
    table("Diffusion on 64², 20 training steps, rank 32", TRAINING, rows)


def unrelated() -> None:
    def step(memory: jcg.Memory, system: Any) -> tuple[jcg.Memory, Any]:
        solution = jcg.recycled_cg(*system, memory, rtol=RTOL)
        return solution.memory, solution.steps / jcg.cg(*system, rtol=RTOL).steps

    rng = np.random.default_rng(0)
    A = with_conditions(10 ** rng.uniform(1, 4, 20), 400).astype("f8")
    systems = A * 10 ** rng.uniform(-6, 6, (20, 1, 1)), rng.normal(size=(20, 400))
    _, ratios = lax.scan(step, jcg.Memory.empty(np.zeros(400), 32), systems)
    row = [f"{ratios.mean():.2f}", f"{ratios.max():.2f}"]
    table(
        "20 unrelated systems: recycled steps ÷ plain steps", ["mean", "worst"], [row]
    )


def fsai_rows() -> Iterator[list[Any]]:
    solve, gains = jax.jit(functools.partial(jcg.cg, rtol=1e-8)), []
    for name in data_files("spd", ".mtx.gz"):
        A = jcg.sparse_operator(read_matrix(name))
        if (A.rows == A.columns).all():
            continue
        b = A @ np.random.default_rng(0).normal(size=A.shape[0])
        setups = [
            Entrant(lambda f=f, A=A: jax.block_until_ready(f(A)))
            for f in (jcg.precond.jacobi, jcg.precond.fsai)
        ]
        race(setups, rounds=1)
        jacobi, fsai = (
            Entrant(
                lambda M=s.result, A=A, b=b: jax.block_until_ready(solve(A, b, M=M))
            )
            for s in setups
        )
        bare = products_alone(operator.matmul, A, b)
        race([jacobi, fsai, bare], rounds=3)
        if not (jacobi.result.converged and fsai.result.converged):
            raise SystemExit(f"{name} did not converge.")
        steps = int(jacobi.result.steps), int(fsai.result.steps)
        total = (jacobi.seconds + setups[0].seconds) / (
            fsai.seconds + setups[1].seconds
        )
        gains.append([steps[0] / steps[1], fsai.speedup_over(jacobi), total])
        limit = over_limit(fsai, bare, steps[1])
        yield [name, *steps, *(f"{gain:.2f}×" for gain in gains[-1]), limit]
    means = [statistics.geometric_mean(column) for column in zip(*gains, strict=True)]
    yield ["geometric mean", "", "", *(f"{mean:.2f}×" for mean in means), ""]


def fsai() -> None:
    header = ["matrix", "Jacobi steps", "FSAI steps", "fewer", "faster", "with set-up"]
    header += ["÷ products alone"]
    if have_data("spd"):
        table("FSAI against Jacobi, to 1e-8", header, fsai_rows())


def multigrid_rows() -> Iterator[list[Any]]:
    for side in (128, 1024):
        matrix, b = poisson(side), np.random.default_rng(0).normal(size=side**2)
        A, start = jcg.sparse_operator(matrix), time.perf_counter()
        M = jcg.precond.multigrid(matrix)
        set_up = time.perf_counter() - start
        ours = compiled(lambda A, b, M: jcg.cg(A, b, M=M, rtol=1e-8), A, b, M)
        theirs = compiled(
            lambda A, b: jax.scipy.sparse.linalg.cg(A, b, tol=1e-8)[0], A, b
        )
        hierarchy = pyamg.ruge_stuben_solver(matrix)
        amg = Entrant(functools.partial(hierarchy.solve, b, tol=1e-8, accel="cg"))
        bare = products_alone(operator.matmul, A, b)
        race([ours, bare, theirs, amg], rounds=3, pause=0.2)
        answers = ours.result.x, theirs.result, amg.result
        worst = max(norm(b - matrix @ np.asarray(x)) for x in answers)
        times = map(duration, (set_up, ours.compile_seconds, ours.seconds))
        ratios = (f"{ours.speedup_over(peer):.1f}×" for peer in (theirs, amg))
        steps, residual = ours.result.steps, f"{worst / norm(b):.0e}"
        limit = over_limit(ours, bare, steps)
        yield [f"{side:,}²", steps, *times, *ratios, residual, limit]


def multigrid() -> None:
    header = ["grid", "steps", "set-up", "compile", "solve", "vs jax.scipy", "vs pyamg"]
    header += ["worst residual", "÷ products alone"]
    table("Poisson with multigrid, to 1e-8", header, multigrid_rows())


def restart_rows() -> Iterator[list[Any]]:
    for name in ("bcsstk03", "nos1", "nos3"):
        A = jcg.sparse_operator(read_matrix(name))
        n, options = A.shape[0], {"rtol": 1e-8, "max_steps": 20_000}
        b = A @ np.ones(n)
        solvers = [
            functools.partial(jcg.restarted_cg, period=10, rank=k) for k in (n, 20)
        ]
        entrants = [
            compiled(functools.partial(f, **options), A, b) for f in (jcg.cg, *solvers)
        ]
        bare = products_alone(operator.matmul, A, b)
        race([*entrants, bare], rounds=3)
        cells = [
            f"{e.result.steps}{'' if e.result.converged else '+'}, "
            f"{duration(e.seconds)}, {over_limit(e, bare, e.result.steps)}"
            for e in entrants
        ]
        yield [f"{name}, n = {n}", *cells]


def restarts() -> None:
    if have_data("spd"):
        header = ["matrix", "cg", "rank n", "rank 20"]
        title = "Restarts every 10 steps, to 1e-8: steps, time, ÷ products alone"
        table(title, header, restart_rows())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = ["diffusion", "unrelated", "restarts", "fsai", "multigrid", "kernels"]
    for part in sys.argv[1:] or parts:
        globals()[part]()
