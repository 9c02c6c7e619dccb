"""`jcg.gmres` and `jcg.bicgstab` beside other Krylov solvers and direct ones."""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.sparse.linalg
import solvax

import jcg
from benchmarks.harness import Entrant, compiled, duration, race, race_apart, table
from benchmarks.workloads import convection

RTOL, RESTART = 1e-4, 30
OURS = {
    "gmres": functools.partial(jcg.gmres, restart=RESTART),
    "bicgstab": jcg.bicgstab,
}


def by_jax(method: str, steps: int, A: Any, b: Any, **options: Any) -> Any:
    """It may take three times the `steps` that jcg has needed."""
    options["maxiter"] = 3 * steps
    if method == "gmres":
        options |= {"restart": RESTART, "maxiter": 3 * steps // RESTART}
    return getattr(jax.scipy.sparse.linalg, method)(A, b, tol=RTOL, **options)[0]


def by_lineax(method: str, steps: int, tol: float, A: Any, b: Any) -> Any:
    solver = lineax.BiCGStab(tol, tol, max_steps=steps)
    if method == "gmres":  # Its first cycle takes no step.
        cycles = 1 - -steps // RESTART
        solver = lineax.GMRES(tol, tol, max_steps=cycles, restart=RESTART)
    operator = lineax.FunctionLinearOperator(A, jax.eval_shape(lambda: b))
    return lineax.linear_solve(operator, b, solver, throw=False).value


def by_solvax(steps: int, A: Any, b: Any) -> Any:
    cycles = 3 * steps // RESTART
    return solvax.gmres(A, b, restart=RESTART, rtol=RTOL, max_restarts=cycles).x


def by_scipy(method: str, A: Any, b: Any, rtol: float = RTOL) -> Any:
    options = {"restart": RESTART} if method == "gmres" else {}
    return getattr(scipy.sparse.linalg, method)(A, b, rtol=rtol, **options)[0]


def row(
    name: str,
    method: str,
    posed: Callable[[Any], Any],
    args: tuple[Any, ...],
    systems: list[tuple[Any, Any]],
    direct: Entrant,
) -> list[str]:
    """`posed(solve)` takes `args`, and solves the `systems` that SciPy is given."""

    def entrant(solve: Any) -> Entrant:
        return compiled(posed(solve), *args)

    def gain(ours: Entrant, *forms: Entrant) -> str:
        """Over the form of a peer that solves the most systems, and the quickest."""
        if not forms:
            return ""
        missed, least = min((misses(f.result), ours.over(f)) for f in forms)
        if missed == len(systems):
            return "no solution"
        return str(least) + bool(missed) * f", {missed} unsolved"

    def misses(answers: Any) -> int:
        answers = np.asarray(answers, "f8").reshape(len(systems), -1)
        return sum(
            not np.linalg.norm(b - A @ x) <= 2 * RTOL * np.linalg.norm(b)
            for (A, b), x in zip(systems, answers, strict=True)
        )

    solve = functools.partial(OURS[method], rtol=RTOL)
    steps = int(entrant(lambda A, b: solve(A, b).steps).run().max())
    ours = entrant(lambda A, b: solve(A, b).x)
    forms = [{}, {"solve_method": "incremental"}] if method == "gmres" else [{}]
    of_jax = [
        entrant(functools.partial(by_jax, method, steps, **form)) for form in forms
    ]
    # lineax stops by another rule. So it tries jcg's steps, and a few tolerances.
    of_lineax = [
        entrant(functools.partial(by_lineax, method, share * steps, tol))
        for share, tol in [(1, 0), (3, 10 * RTOL), (3, RTOL), (3, RTOL / 10)]
    ]
    solvax_forms = [functools.partial(by_solvax, steps)] if method == "gmres" else []
    of_solvax = list(map(entrant, solvax_forms))
    race([ours, *of_jax, *of_lineax, *of_solvax], rounds=5)
    if misses(ours.result):
        raise SystemExit(f"{name}: jcg missed the tolerance.")
    of_scipy = Entrant(lambda: [by_scipy(method, A, b) for A, b in systems])
    again = race_apart(ours, [of_scipy, direct := direct.afresh()], rounds=3)
    gains = [gain(ours, *forms) for forms in (of_jax, of_lineax, of_solvax)]
    gains += [gain(again, of_scipy), again.over(direct)]
    return [name, method, duration(ours.seconds), *gains]


def flow(side: int = 256, peclet: float = 1000) -> tuple[Any, ...]:
    """A stencil function for `convection`, with a rough load."""
    matrix, h = convection(side, peclet).astype("f4"), peclet / (side + 1)
    b = np.random.default_rng(0).normal(size=side**2).astype("f4")

    def A(u: Any) -> Any:
        p = jnp.pad(u, 1)
        upwind = (1 + h) * p[:-2, 1:-1] + (1 + h / 2) * p[1:-1, :-2]
        return (4 + 1.5 * h) * u - upwind - p[2:, 1:-1] - p[1:-1, 2:]

    direct = Entrant(lambda: scipy.sparse.linalg.splu(matrix.tocsc()).solve(b))
    args = (jnp.asarray(b.reshape(side, side)),)
    return lambda solve: functools.partial(solve, A), args, [(matrix, b)], direct


def layers(count: int = 1024, n: int = 64) -> tuple[Any, ...]:
    """I - J, as for implicit layers. The spectral radius of J is from 0.5 to 0.99."""
    rng = np.random.default_rng(0)
    J = rng.normal(size=(count, n, n))
    radii = 1 - np.exp(rng.uniform(np.log(0.01), np.log(0.5), count))
    J *= (radii / abs(np.linalg.eigvals(J)).max(1))[:, None, None]
    A, b = (np.eye(n) - J).astype("f4"), rng.normal(size=(count, n)).astype("f4")

    def posed(solve: Any) -> Any:
        return jax.vmap(lambda A, b: solve(lambda v: A @ v, b))

    args = jax.device_put((A, b))
    direct = compiled(jax.vmap(jnp.linalg.solve), *args)
    return posed, args, list(zip(A, b, strict=True)), direct


def speed() -> None:
    jobs = {"a flow on 256²": flow, "1,024 of order 64": layers}
    rows = (row(name, method, *job()) for name, job in jobs.items() for method in OURS)
    header = ["work", "method", "jcg", "vs jax.scipy", "vs lineax", "vs SOLVAX"]
    header += ["vs SciPy", "vs LU"]
    table("Unsymmetric systems, float32", header, rows)


def product_rows() -> Iterator[list[Any]]:
    for peclet, swirls in (10, False), (1000, False), (100, True):
        A, cells = convection(96, peclet, swirls), []
        b = np.random.default_rng(0).normal(size=A.shape[0])
        for method, per_step in ("gmres", 1), ("bicgstab", 2):
            calls: list[None] = []
            counting = scipy.sparse.linalg.LinearOperator(
                A.shape,
                lambda v, A=A, calls=calls: calls.append(None) or A @ v,
                dtype="f8",
            )
            by_scipy(method, counting, b, 1e-8)
            # One product finds the scale of A, and one checks the answer.
            products = per_step * int(OURS[method](A, b, rtol=1e-8).steps) + 2
            cells += [products, len(calls)]
        yield [f"Pe = {peclet}{', swirling' * swirls}", *cells]


def products() -> None:
    header = ["flow on 96²", "gmres", "SciPy's", "bicgstab", "SciPy's"]
    with jax.enable_x64():
        table("Products to 1e-8, float64", header, product_rows())


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "products"]:
        globals()[part]()
