"""The gradient of an equilibrium layer, beside optimistix and jaxopt.

Each setting of each library runs at about the loosest tolerance that will do.
"""

import functools
import logging
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import lineax
import numpy as np
import optimistix

import jcg
from benchmarks.harness import Entrant, compiled, duration, race, table

BATCH, WIDTH, STEPS = 128, 256, 3000
ACCURACY = 1e-4
Solve = Callable[..., Any]


def cell(z: Any, args: Any) -> Any:
    W, x = args
    return jnp.tanh(z @ W + x)


def by_jcg(tol: float | None, z: Any, args: Any) -> Any:
    return jcg.fixed_point(cell, z, (args,), rtol=tol).x


def by_optimistix(backward: str, tol: float, z: Any, args: Any) -> Any:
    adjoint: Any = optimistix.RecursiveCheckpointAdjoint()
    if backward == "LU":
        adjoint = optimistix.ImplicitAdjoint()
    elif backward != "unrolled":
        adjoint = optimistix.ImplicitAdjoint(getattr(lineax, backward)(tol, tol))
    solver = optimistix.FixedPointIteration(tol, tol / 100)
    options = {"max_steps": STEPS, "adjoint": adjoint, "throw": False}
    return optimistix.fixed_point(cell, solver, z, args, **options).value


def by_jaxopt(forward: str, backward: str, tol: float, z: Any, args: Any) -> Any:
    solve = getattr(jaxopt.linear_solve, f"solve_{backward}")
    solve = functools.partial(solve, tol=tol, maxiter=STEPS // 20)
    options = {"tol": tol, "maxiter": STEPS, "implicit_diff_solve": solve}
    return getattr(jaxopt, forward)(cell, **options).run(z, args).params


PEERS = {
    "optimistix": {
        name: functools.partial(by_optimistix, name)
        for name in ("LU", "GMRES", "BiCGStab", "unrolled")
    },
    "jaxopt": {
        f"{name}, {backward}": functools.partial(by_jaxopt, forward, backward)
        for name, forward in [
            ("plain", "FixedPointIteration"),
            ("Anderson", "AndersonAcceleration"),
        ]
        for backward in ("normal_cg", "gmres", "bicgstab")
    },
}


def gradient(solve: Solve, tol: float | None, is_joint: bool) -> Callable[..., Any]:
    def loss(W: Any, x: Any, weights: Any) -> Any:
        def layer(x: Any) -> Any:
            return solve(tol, jnp.zeros_like(x), (W, x))

        return jnp.sum(weights * (layer if is_joint else jax.vmap(layer))(x))

    return jax.grad(loss)


def posed(is_slow: bool) -> tuple[tuple[Any, ...], np.ndarray]:
    """The arguments, and the gradient in W from dense solves in float64.

    The eigenvalues of W fill a disc of radius 0.9. In the slow layer, four of them lie
    between 0.95 and 0.99, the disc has radius 0.5, and the inputs are small.
    """
    rng = np.random.default_rng(0)
    W = rng.normal(size=(WIDTH, WIDTH)) / WIDTH**0.5 * (0.5 if is_slow else 0.9)
    if is_slow:
        W[:4], W[:4, :4] = 0, np.diag([0.99, 0.98, 0.97, 0.95])
        Q = np.linalg.qr(rng.normal(size=W.shape))[0]
        W = Q @ W @ Q.T
    x, weights = rng.normal(size=(2, BATCH, WIDTH)).astype("f4")
    W, x = W.astype("f4"), x * np.float32(0.01 if is_slow else 1)
    z = np.zeros(x.shape)
    for _ in range(STEPS):
        z = np.tanh(z @ W + x)
    slopes = 1 - z**2
    pairs = zip(slopes, weights, strict=True)
    adjoints = [np.linalg.solve(np.eye(WIDTH) - W * s, w) for s, w in pairs]
    return jax.device_put((W, x, weights)), z.T @ (slopes * adjoints)


def accurate(
    solve: Solve, is_joint: bool, args: Any, truth: np.ndarray
) -> Entrant | None:
    """The tolerance falls in proportion to the error, until that is small enough."""
    tol = 1e-3
    while tol > 1e-8:
        entrant = compiled(gradient(solve, tol, is_joint), *args)
        try:
            error = np.linalg.norm(entrant.run() - truth) / np.linalg.norm(truth)
        except RuntimeError:  # lineax has broken down.
            return None
        if error <= ACCURACY:
            return entrant
        tol *= float(np.fmax(0.7 * ACCURACY / error, 0.03))
    return None


def speed_rows() -> Iterator[list[str]]:
    for name, is_slow in ("a random layer", False), ("a slow contraction", True):
        args, truth = posed(is_slow)
        for is_joint in False, True:
            ours = accurate(by_jcg, is_joint, args, truth)
            assert ours is not None
            default = compiled(gradient(by_jcg, None, is_joint), *args)
            peers = {
                (library, setting): entrant
                for library, settings in PEERS.items()
                for setting, solve in settings.items()
                if not (is_joint and setting == "LU")  # Its matrix would take 4 GB.
                and (entrant := accurate(solve, is_joint, args, truth))
            }
            race([ours, default, *peers.values()], rounds=5)
            best = [
                min((ours.over(e), s) for (k, s), e in peers.items() if k == own)
                for own in PEERS
            ]
            yield [
                name,
                "as one system" if is_joint else "by `vmap`",
                duration(ours.seconds),
                duration(default.seconds),
                *(f"{gain}, by {setting}" for gain, setting in best),
            ]


def speed() -> None:
    header = ["layer", "batch", "jcg", "with no tolerance", *(f"vs {p}" for p in PEERS)]
    table("The gradient of an equilibrium layer, float32", header, speed_rows())


def compiling() -> None:
    def by_root(_: None, z: Any, args: Any) -> Any:
        return jcg.root(lambda z: cell(z, args) - z, z).x

    def by_newton(tol: float, z: Any, args: Any) -> Any:
        linear = lineax.GMRES(tol, tol)
        solver = optimistix.Newton(tol, tol, linear_solver=linear)
        adjoint = optimistix.ImplicitAdjoint(linear)
        return optimistix.fixed_point(cell, solver, z, args, adjoint=adjoint).value

    def row(name: str, ours: Solve, peer: str, theirs: Solve) -> list[str]:
        both = gradient(ours, None, False), gradient(theirs, 1e-5, False)
        args = np.ones((WIDTH, WIDTH), "f4"), *np.ones((2, BATCH, WIDTH), "f4")
        rounds = [[compiled(f, *args).compile_seconds for f in both] for _ in range(5)]
        own, other = np.transpose(rounds)
        return [name, f"{np.median(own):.1f} s", peer, f"{np.median(own / other):.1f}"]

    jobs = [
        ("fixed_point", by_jcg, f"optimistix with {name}", PEERS["optimistix"][name])
        for name in ("LU", "GMRES", "BiCGStab")
    ]
    jobs.append(("root", by_root, "optimistix's Newton with GMRES", by_newton))
    header = ["solver", "time", "peer", "time ÷ the peer's"]
    table("Compiling its gradient", header, (row(*job) for job in jobs))


if __name__ == "__main__":
    logging.disable()  # JAX logs each breakdown of a peer at length.
    for part in sys.argv[1:] or ["speed", "compiling"]:
        globals()[part]()
