"""`jcg.nonlinear_cg` on CUTEst with no tolerance, judged by going on in float64."""

import statistics
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jcg
from benchmarks.cutest import load_problem, peer_calls
from benchmarks.data import have_data
from benchmarks.harness import table

# The default limit grows with the size, and some problems would take an hour to use it.
MAX_STEPS = 5000
FURTHER_CALLS = 1000
MOST_FOR_DENSE = 200
# x is wrong if going on lowers f by this fraction and moves an unknown by that one.
THRESHOLDS = {"float64": (1e-8, 1e-5), "float32": (1e-3, 1e-2)}


class Result(NamedTuple):
    """A solve, with the fall in f and the move that going on from it gave."""

    solution: jcg.NonlinearSolution
    fall: float
    move: float


def judge_for(f: Callable[..., Any]) -> Callable[..., tuple[float, float]]:
    """Go on with jcg at a tight tolerance, and with SciPy. The lower end counts."""
    both, hessian = jax.jit(jax.value_and_grad(f)), jax.jit(jax.hessian(f))
    rule = {"rtol": 0, "atol": 1e-14, "max_evaluations": FURTHER_CALLS}
    tight = jax.jit(lambda x: jcg.nonlinear_cg(f, x, **rule).x)

    def by_scipy(x: np.ndarray) -> np.ndarray:
        options = {"gtol": 1e-14, "ftol": 0, "maxfun": FURTHER_CALLS}
        how: Any = {"method": "L-BFGS-B", "options": options}
        if len(x) <= MOST_FOR_DENSE and np.isfinite(hessian(x)).all():
            options = {"gtol": 1e-14, "maxiter": 300, "initial_trust_radius": 1e-3}
            how = {"method": "trust-exact", "hess": hessian, "options": options}
        try:
            return scipy.optimize.minimize(
                lambda x: jax.device_get(both(x)), x, jac=True, **how
            ).x
        except ValueError:  # A later Hessian was not finite.
            return x

    def judge(x: np.ndarray, eps: float) -> tuple[float, float]:
        ends = [x, np.asarray(tight(x)), by_scipy(x)]
        values = [float(both(end)[0]) for end in ends]
        best = np.nanargmin(values)
        fall = (values[0] - values[best] - eps**2) / (abs(values[best]) + 1e-300)
        return fall, np.max(abs(x - ends[best]) / np.maximum(abs(ends[best]), 1))

    return judge


def results(name: str) -> dict[str, Result]:
    with jax.enable_x64():
        problem = load_problem(name)

    def f(y: Any) -> Any:
        return problem.objective(y, problem.args)

    judge, found = judge_for(f), {}
    for dtype in THRESHOLDS:
        with (
            jax.enable_x64(dtype == "float64"),
            warnings.catch_warnings(action="ignore"),
        ):
            solve = jax.jit(lambda y: jcg.nonlinear_cg(f, y, max_steps=MAX_STEPS))
            solution = jax.device_get(solve(np.asarray(problem.y0, dtype)))
        with jax.enable_x64(), warnings.catch_warnings(action="ignore"):
            verdict = judge(solution.x.astype("f8"), float(np.finfo(dtype).eps))
        found[dtype] = Result(solution, *verdict)
        print(name, dtype, found[dtype], file=sys.stderr)
    jax.clear_caches()
    return found


def row(dtype: str, by_name: dict[str, Result]) -> list[Any]:
    fall, move = THRESHOLDS[dtype]
    converged = {k: r for k, r in by_name.items() if r.solution.converged}
    false = [k for k, r in converged.items() if r.fall > fall and r.move > move]
    alarms = [
        k
        for k, r in by_name.items()
        if k not in converged and r.fall <= fall and r.move <= move
    ]
    costs = [
        statistics.median(int(getattr(r.solution, field)) for r in converged.values())
        for field in ("evaluations", "hessian_products")
    ]
    return [
        dtype,
        len(converged),
        *(", ".join(k) or "none" for k in (false, alarms)),
        *costs,
    ]


if __name__ == "__main__" and have_data("cutest_peers.csv"):
    every = {name: results(name) for name in sys.argv[1:] or peer_calls()["SciPy CG"]}
    header = ["dtype", "converged", "falsely", "false alarms", "median calls"]
    rows = (row(t, {k: r[t] for k, r in every.items()}) for t in THRESHOLDS)
    table("CUTEst with no tolerance", [*header, "median products with H"], rows)
