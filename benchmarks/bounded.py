"""Solves within a `jcg.Box`, beside OSQP, qpax, jaxopt and L-BFGS-B."""

import csv
import functools
import math
import statistics
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import osqp
import qpax
import scipy.optimize
import scipy.sparse
from jax import Array

import jcg
from benchmarks.cutest import load_problem
from benchmarks.data import DATA, data_files, have_data, read_program
from benchmarks.harness import Entrant, Gain, compiled, duration, race, table
from benchmarks.workloads import poisson, with_conditions
from tests import dense_qp

solve = jax.jit(jcg.projected_cg)


def with_osqp(
    H: Any, q: Any, B: Any, d: Any, lower: Any, upper: Any, eps: float
) -> Any:
    rows = scipy.sparse.vstack([B, scipy.sparse.eye_array(len(q))])
    H, rows = (scipy.sparse.csc_matrix(m) for m in (H, rows))
    solver = osqp.OSQP()
    settings = {"eps_abs": eps, "eps_rel": eps, "max_iter": 10**6, "verbose": False}
    solver.setup(H, q, rows, np.r_[d, lower], np.r_[d, upper], **settings)
    return solver.solve().x


def loosest(
    solver: Callable[[float], Any], is_enough: Callable[[Any], bool]
) -> Entrant:
    """A peer at the first power of ten that makes it accurate enough."""
    for digits in range(3, 13):
        if is_enough(solver(10.0**-digits)):
            break
    return Entrant(functools.partial(solver, 10.0**-digits))


def program_row(name: str) -> list[Any]:
    p = read_program(name, "bqp")
    H = jcg.sparse_operator(p.H)

    def with_jcg() -> jcg.ProjectedSolution:
        box = jcg.Box(p.lower, p.upper, jcg.Equality(p.B, p.d))
        return jax.block_until_ready(solve(H, -p.q, box))

    def error(x: np.ndarray) -> float:
        outside = abs(np.r_[p.B @ x - p.d, x - x.clip(p.lower, p.upper)]).max()
        return max(p.objective_error(x), outside)

    peer = functools.partial(with_osqp, p.H, p.q, p.B, p.d, p.lower, p.upper)
    ours, theirs = Entrant(with_jcg), loosest(peer, lambda x: error(x) <= 1e-6)
    race([ours, theirs], rounds=3)
    return [
        f"{name}, {p.B.shape[0]:,} × {p.B.shape[1]:,}",
        jcg.Status(ours.result.status),
        f"{error(np.asarray(ours.result.x)):.0e}, {error(theirs.result):.0e}",
        duration(ours.seconds),
        ours.over(theirs),
    ]


def programs() -> None:
    if have_data("bqp"):
        header = ["problem", "status", "error of each", "jcg", "vs OSQP"]
        with jax.enable_x64():
            rows = list(map(program_row, data_files("bqp", ".npz")))
            rows.append(["geometric mean", *3 * [""], Gain.mean(r[-1] for r in rows)])
            table("Maros-Mészáros problems with bounds, float64", header, rows)


def batch_rows(is_simplex: bool, dtype: str) -> Iterator[list[str]]:
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    count, n, rng = 512, 64, np.random.default_rng(0)
    A = with_conditions(np.full(count, 100.0), n).astype(dtype)
    b = ((1 if is_simplex else 10) * rng.normal(size=(count, n))).astype(dtype)
    weights, eye = rng.normal(size=n).astype(dtype), np.eye(n, dtype=dtype)
    lower, upper = (0.0, np.inf) if is_simplex else (-1.0, 1.0)
    B, d = np.ones((int(is_simplex), n), dtype), np.ones(int(is_simplex), dtype)
    G = -eye if is_simplex else np.r_[-eye, eye]
    h = np.full(len(G), -lower, dtype)
    tight = 1e-5 if dtype == "f4" else 1e-9

    def by_jcg(A: Array, b: Array) -> Array:
        box = jcg.Box(lower, upper, jcg.Equality(B, d) if is_simplex else None)
        return jcg.projected_cg(A, b, box).x

    def by_qpax(A: Array, b: Array, **options: float) -> Array:
        return qpax.solve_qp_primal(A, -b, B, d, G, h, **options)

    def by_jaxopt(A: Array, b: Array) -> Array:
        kind = "projection_simplex" if is_simplex else "projection_box"
        solver = jaxopt.ProjectedGradient(
            lambda x, A, b: x @ A @ x / 2 - b @ x,
            getattr(jaxopt.projection, kind),
            tol=tight,
            maxiter=300,
        )
        return solver.run(0 * b, 1.0 if is_simplex else (lower, upper), A, b).params

    def with_gradient(minimiser: Callable[..., Array]) -> Entrant:
        def loss(A: Array, b: Array) -> tuple[Array, Array]:
            x = jax.vmap(minimiser)(A, b)
            return jnp.sum(x @ weights), x

        return compiled(jax.grad(loss, (0, 1), has_aux=True), *jax.device_put((A, b)))

    minimisers = {
        "jcg": by_jcg,
        "qpax, defaults": by_qpax,
        "qpax, tight": functools.partial(by_qpax, solver_tol=tight, target_kappa=tight),
        "jaxopt": by_jaxopt,
    }
    if dtype == "f8":  # It is far behind already, and would take minutes.
        del minimisers["jaxopt"]
    entrants = {name: with_gradient(f) for name, f in minimisers.items()}
    race(entrants.values(), rounds=3)
    start, some = np.full(n, 1 / n), range(64)
    x = [dense_qp.minimiser(A[k], b[k], lower, upper, B, d, start) for k in some]
    free = [(lower < v) & (v < upper) for v in x]
    g = [
        dense_qp.on_face(np.float64(A[k]), np.float64(B), free[k], weights)
        for k in some
    ]
    for name, entrant in entrants.items():
        (_, in_b), got = entrant.result
        errors = [
            np.median(
                np.linalg.norm(u[: len(v)] - v, axis=1) / np.linalg.norm(v, axis=1)
            )
            for u, v in ((np.asarray(got), x), (np.asarray(in_b), g))
        ]
        yield [
            f"{'simplex' if is_simplex else 'box'}, {np.dtype(dtype).name}",
            name,
            ", ".join(f"{error:.0e}" for error in errors),
            duration(entrant.seconds),
            entrants["jcg"].over(entrant),
        ]


def batches() -> None:
    def rows() -> Iterator[list[str]]:
        for dtype in ("f4", "f8"):
            with jax.enable_x64(dtype == "f8"):
                yield from batch_rows(False, dtype)
                yield from batch_rows(True, dtype)

    header = ["set", "solver", "median error in x, in the gradient", "time"]
    table("512 problems, n = 64, with gradient", [*header, "jcg's gain"], rows())


def obstacle_rows(side: int = 150) -> Iterator[list[str]]:
    """A membrane under its own weight, which comes to rest on a dome."""
    A, t = poisson(side), np.linspace(-1, 1, side + 2)[1:-1]
    floor = (0.3 - t**2 - t[:, None] ** 2).clip(-0.2).ravel()
    b = np.full(side**2, -2 * (t[1] - t[0]) ** 2)
    problem = jax.device_put((jcg.sparse_operator(A), b, jcg.Box(floor)))
    free = np.asarray(solve(*problem).active) == 0
    true = np.where(free, 0, floor)
    true[free] = scipy.sparse.linalg.spsolve(A[free][:, free], (b - A @ true)[free])
    assert (true >= floor).all() and (A @ true - b > -1e-12).all()

    def error(x: Any) -> float:
        return abs(x - true).max() / abs(true).max()

    def with_jcg(tolerance: float | None) -> Array:
        return solve(*problem, rtol=tolerance).x.block_until_ready()

    def with_scipy(tolerance: float) -> np.ndarray:
        def both(x: np.ndarray) -> tuple[float, np.ndarray]:
            Ax = A @ x
            return x @ (Ax / 2 - b), Ax - b

        options = {"gtol": tolerance, "ftol": 0, "maxiter": 10**5, "maxfun": 10**5}
        bounds, start = scipy.optimize.Bounds(floor, np.inf), floor.clip(0)
        return scipy.optimize.minimize(
            both, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x

    none, top = scipy.sparse.csr_array((0, side**2)), np.inf + b
    peers = {"jcg": with_jcg, "L-BFGS-B": with_scipy}
    peers["OSQP"] = functools.partial(with_osqp, A, -b, none, [], floor, top)
    entrants = {k: loosest(f, lambda x: error(x) <= 1e-5) for k, f in peers.items()}
    entrants["jcg, no tolerance"] = Entrant(functools.partial(with_jcg, None))
    race(entrants.values(), rounds=3, pause=0.2)
    for name, entrant in entrants.items():
        gain = entrants["jcg"].over(entrant)
        yield [name, f"{error(entrant.result):.0e}", duration(entrant.seconds), gain]


def obstacle() -> None:
    with jax.enable_x64():
        header = ["solver", "error", "time", "jcg's gain"]
        table("An obstacle problem on 150², float64", header, obstacle_rows())


def calls_needed(name: str) -> float:
    """The evaluations to bring the projected gradient to 1e-6, if 5,000 are enough."""
    problem = load_problem(name, "bounded")
    lower, upper = problem.bounds

    def f(y: Array) -> Array:
        return problem.objective(y, problem.args)

    rule = {"rtol": 0, "atol": 1e-6, "max_evaluations": 5000}
    minimise = functools.partial(jcg.nonlinear_cg, constraint=jcg.Box(lower, upper))
    solution = jax.jit(lambda y: minimise(f, y, **rule))(jnp.asarray(problem.y0, float))
    x = solution.x
    norm = abs(jnp.clip(-jax.jit(jax.grad(f))(x), lower - x, upper - x)).max()
    print(name, solution, f"{norm:.1e}", file=sys.stderr)
    # Compiled apart, the gradient rounds differently, so it is given some room.
    if solution.converged and not norm <= 2e-6:
        print(f"False success on {name}: the gradient is {norm:.1e}.")
        return math.inf
    return float(solution.evaluations) if solution.converged else math.inf


def cutest() -> None:
    if not have_data(file := "cutest_bounded_peers.csv"):
        return
    rows = list(csv.DictReader((DATA / file).read_text().splitlines()))
    with jax.enable_x64():
        calls = {"jcg": [calls_needed(row["problem"]) for row in rows]}
    for key, label in ("scipy_lbfgsb", "SciPy L-BFGS-B"), ("scipy_tnc", "SciPy TNC"):
        calls[label] = [float(row[key] or "inf") for row in rows]

    def row(label: str) -> list[Any]:
        pairs = zip(calls[label], calls["SciPy L-BFGS-B"], strict=True)
        ratio = statistics.geometric_mean(a / b for a, b in pairs if a + b < math.inf)
        return [label, sum(map(math.isfinite, calls[label])), f"{ratio:.2f}"]

    header = ["solver", "solved", "calls ÷ those of L-BFGS-B"]
    table(f"{len(rows)} CUTEst problems with bounds", header, map(row, calls))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["programs", "batches", "obstacle", "cutest"]:
        globals()[part]()
