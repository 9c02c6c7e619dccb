"""Training through a solve, with recycling and with the alternatives to it."""

import functools
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from sklearn.datasets import load_digits

import jcg
from benchmarks.data import have_data, read_matrix
from benchmarks.harness import (
    compiled,
    duration,
    over_limit,
    products_alone,
    race,
    table,
)
from benchmarks.workloads import (
    cholesky,
    kernel,
    poisson,
    power_plant,
    squared_distances,
    with_conditions,
)

RTOL = 1e-6


class System(NamedTuple):
    """A x = b, where A is `part` plus `shift` times the identity."""

    part: Any
    shift: Any
    b: Array

    def A(self, v: Array) -> Array:
        return (self.part(v) if callable(self.part) else self.part @ v) + self.shift * v


class Way(NamedTuple):
    """A way to solve, from a system and a state to x and the next state."""

    solve: Callable[[System, Any], tuple[Array, Any]]
    state: Any = None


def by_cg(
    library: Any, rtol: float, guess: Any = None, make: Callable[..., Any] | None = None
) -> Way:
    """With warm starts if there is a first `guess`, and with M = `make(system)`."""

    def solve(system: System, x0: Any) -> tuple[Array, Any]:
        M = make and make(system)
        if library is jcg:
            x = jcg.cg(system.A, system.b, x0, M=M, rtol=rtol).x
        else:
            x, _ = library.sparse.linalg.cg(system.A, system.b, x0, M=M, tol=rtol)
        return x, None if x0 is None else x

    return Way(solve, guess)


def by_recycling(rtol: float, like: Array, rank: int) -> Way:
    def solve(system: System, memory: jcg.Memory) -> tuple[Array, jcg.Memory]:
        solution = jcg.recycled_cg(system.A, system.b, memory, rtol=rtol)
        return solution.x, solution.memory

    return Way(solve, jcg.Memory.empty(like, rank))


def residual(system: System, x: Array) -> Array:
    return jnp.linalg.norm(system.b - system.A(x)) / jnp.linalg.norm(system.b)


def with_adam(
    pose: Callable[..., Any], start: Any, way: Way, state: Any, data: Any
) -> Array:
    """Twenty steps on a loss of x. `pose` gives the system and that loss."""
    optimiser = optax.adam(0.02)

    def loss(parameters: Any, state: Any) -> tuple[Array, Any]:
        system, score = pose(parameters, data)
        x, state = way.solve(system, state)
        return score(x), (state, residual(system, x))

    def step(carry: Any, _: None) -> tuple[Any, Array]:
        parameters, moments, state = carry
        gradient, (state, left) = jax.grad(loss, has_aux=True)(parameters, state)
        updates, moments = optimiser.update(gradient, moments)
        return (optax.apply_updates(parameters, updates), moments, state), left

    return lax.scan(step, (start, optimiser.init(start), state), length=20)[1].max()


def compare(
    title: str,
    train: Callable[..., Array],
    data: Any,
    ways: dict[str, Way],
    rounds: int,
) -> None:
    """Race `train(way, state, data)`, which returns its worst residual.

    The name of one of jcg's ways begins with its solver, as code.
    """
    entrants = [
        compiled(functools.partial(train, way), way.state, data)
        for way in ways.values()
    ]
    race(entrants, rounds)
    best = min(
        (e for name, e in zip(ways, entrants, strict=True) if not name.startswith("`")),
        key=lambda e: e.seconds,
    )
    rows = [
        [
            name,
            duration(e.seconds),
            e.over(best),
            f"{e.result:.1e}",
        ]
        for name, e in zip(ways, entrants, strict=True)
    ]
    table(title, ["solver", "time", "vs the best peer", "worst residual"], rows)


def network() -> None:
    images, labels = load_digits(return_X_y=True)
    data = jnp.asarray(images / 16, "f4"), jax.nn.one_hot(labels, 10, dtype="f4")
    mlp = eqx.nn.MLP(64, 10, 32, 2, jnp.tanh, dtype="f4", key=jax.random.key(0))
    arrays, rest = eqx.partition(mlp, eqx.is_array)
    start, unravel = ravel_pytree(arrays)

    def errors(w: Array, images: Array, targets: Array) -> Array:
        outputs = jax.vmap(eqx.combine(unravel(w), rest))(images)
        return (outputs - targets).ravel() / len(images) ** 0.5

    def misfit(errors: Array) -> Array:
        return errors @ errors / 2

    def train(way: Way, state: Any, data: Any) -> Array:
        def step(carry: Any, _: None) -> tuple[Any, Array]:
            w, state = carry
            gradient = jax.grad(lambda w: misfit(errors(w, *data)))(w)
            G = jcg.optim.gauss_newton(errors, misfit, w, *data)
            x, state = way.solve(system := System(G, 1e-3, gradient), state)
            return (w - 0.1 * x, state), residual(system, x)

        return lax.scan(step, (start, state), length=20)[1].max()

    def nystrom(rank: int, system: System) -> Any:
        G, shift, b = system
        return jcg.precond.nystrom(G, rank, key=jax.random.key(0), shift=shift, like=b)

    def dense(system: System, _: None) -> tuple[Array, None]:
        matrix = lax.map(system.A, jnp.eye(len(start), dtype="f4"), batch_size=2)
        return cholesky(matrix, system.b), None

    cg, zero = functools.partial(by_cg, jax.scipy, 1e-4), 0 * start
    ways = {"jax.scipy": cg(), "jax.scipy, warm starts": cg(zero)}
    for rank in (16, 48):
        name = f"jax.scipy, warm starts, `nystrom` of rank {rank}"
        ways[name] = cg(zero, functools.partial(nystrom, rank))
    for rank in (8, 16, 48):
        ways[f"`recycled_cg`, rank {rank}"] = by_recycling(1e-4, zero, rank)
    compare("A network, 20 Gauss-Newton steps", train, data, ways, rounds=3)
    G = jcg.optim.gauss_newton(errors, misfit, start, *data)
    race([once := compiled(dense, System(G, 1e-3, start), None)], rounds=1)
    print(f"\nForming and factorising the matrix once: {duration(once.seconds)}")


def kernels() -> None:
    if not have_data("regression"):
        return
    (X, y), (X_test, y_test) = power_plant(0, 4000), power_plant(4000, 4500)

    def pose(parameters: Array, squares: tuple[Array, Array]) -> Any:
        K, held_out = (kernel(part, parameters[0]) for part in squares)
        system = System(K, jnp.exp(parameters[1]), y)
        return system, lambda x: jnp.mean((held_out @ x - y_test) ** 2)

    def pivoted(system: System) -> Any:
        K, noise, _ = lax.stop_gradient(system)
        return jcg.precond.pivoted_cholesky(K, 300, shift=noise)

    def dense(system: System, _: None) -> tuple[Array, None]:
        K, noise, b = system
        return jax.scipy.linalg.solve(
            K + noise * jnp.eye(len(b)), b, assume_a="pos"
        ), None

    ways = {
        "jax.scipy": by_cg(jax.scipy, RTOL),
        "Cholesky": Way(dense),
        "jax.scipy, `pivoted_cholesky` of rank 300": by_cg(
            jax.scipy, RTOL, None, pivoted
        ),
        "`cg`, the same M": by_cg(jcg, RTOL, None, pivoted),
        "`recycled_cg`, rank 192": by_recycling(RTOL, y, 192),
    }
    train = functools.partial(with_adam, pose, jnp.log(jnp.array([1.0, 0.05])))
    squares = squared_distances(X, X), squared_distances(X_test, X)
    compare("Kernel regression, 20 training steps", train, squares, ways, rounds=1)


def by_banded_cholesky(system: System, _: None) -> tuple[Array, None]:
    """LAPACK on the host, for a five-point stencil, whose bands take five products."""
    side = len(system.b)
    i, j = np.indices((side, side))
    colours = (i + 2 * j) % 5
    probed = jax.vmap(system.A)(1.0 * (colours == np.arange(5)[:, None, None]))
    # Each point's entries for itself, and for its neighbours to the right and below.
    bands = lax.stop_gradient([probed[(colours + k) % 5, i, j] for k in (0, 2, 1)])

    def on_host(bands: list[Any], b: Any) -> np.ndarray:
        lower = np.zeros((side + 1, side**2))
        lower[[0, 1, side]] = np.reshape(bands, (3, -1))
        x = scipy.linalg.solveh_banded(lower, np.ravel(b), lower=True)
        return x.reshape(side, side)

    def solve(_: Any, b: Array) -> Array:
        return jax.pure_callback(on_host, jax.typeof(b), bands, b)

    return lax.custom_linear_solve(system.A, system.b, solve, symmetric=True), None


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

    def pose(log_k: Array, measured: Array) -> Any:
        system = System(diffusing(log_k), 0, heat)
        return system, lambda u: jnp.mean((u - measured) ** 2)

    M = jcg.precond.multigrid(poisson(64))
    ways = {
        "jax.scipy": by_cg(jax.scipy, RTOL),
        "banded Cholesky, by a callback": Way(by_banded_cholesky),
        "jax.scipy, `multigrid` made once": by_cg(jax.scipy, RTOL, None, lambda _: M),
        "`cg`, the same M": by_cg(jcg, RTOL, None, lambda _: M),
        "`recycled_cg`, rank 32": by_recycling(RTOL, heat, 32),
    }
    train = functools.partial(with_adam, pose, jnp.zeros_like(truth))
    measured = jcg.cg(diffusing(truth), heat).x
    compare("Diffusion on 64², 20 training steps", train, measured, ways, rounds=5)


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
    for part in sys.argv[1:] or [
        "network",
        "kernels",
        "diffusion",
        "unrelated",
        "restarts",
    ]:
        globals()[part]()
