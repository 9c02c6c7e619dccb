"""`jcg.projected_cg` beside SciPy's projected CG and jaxopt's equality QP."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax import Array
from scipy.optimize._trustregion_constr.projections import projections
from scipy.optimize._trustregion_constr.qp_subproblem import projected_cg

import jcg
from benchmarks.data import Program, data_files, have_data, read_program
from benchmarks.harness import (
    Entrant,
    Gain,
    compiled,
    duration,
    over_limit,
    products_alone,
    race,
    table,
)
from benchmarks.workloads import with_conditions

RTOL = 2**-26
solve = jax.jit(functools.partial(jcg.projected_cg, rtol=RTOL))


def with_jcg(p: Program, H: jcg.SparseOperator) -> jcg.ProjectedSolution:
    """Like SciPy, it starts from H in its own format and from an unfactorised B."""
    return jax.block_until_ready(solve(H, -p.q, jcg.Equality(p.B, p.d)))


def with_scipy(p: Program, tolerance: float) -> np.ndarray:
    Z, _, Y = projections(p.B.tocsc())
    steps = 10 * len(p.q)
    return projected_cg(p.H, p.q, Z, Y, -p.d, tol=tolerance**2, max_iter=steps)[0]


def with_superlu(p: Program) -> np.ndarray:
    """The whole KKT system, shifted a little since redundant rows make it singular."""
    (m, n), eye = p.B.shape, scipy.sparse.eye_array
    blocks = [[p.H + 1e-12 * eye(n), p.B.T], [p.B, -1e-12 * eye(m)]]
    matrix = scipy.sparse.block_array(blocks, format="csc")
    return scipy.sparse.linalg.splu(matrix).solve(np.r_[-p.q, p.d])[:n]


def program_rows() -> Iterator[list[Any]]:
    ratios = []
    for name in data_files("eqp", ".npz"):
        p = read_program(name)
        H = jcg.sparse_operator(p.H)
        solution = with_jcg(p, H)
        # SciPy's tolerance is absolute, so it is given the one that jcg worked to.
        nearest = projections(p.B.tocsc())[2] @ p.d
        size = max(np.linalg.norm(p.q), np.linalg.norm(p.H @ nearest))
        ours = Entrant(lambda p=p, H=H: with_jcg(p, H))
        theirs = Entrant(lambda p=p, size=size: with_scipy(p, RTOL * size))
        exact = Entrant(functools.partial(with_superlu, p))
        race([ours, theirs, exact], rounds=7, pause=0.02)
        x, multipliers = np.asarray(solution.x), np.asarray(solution.multipliers)
        stationarity = np.linalg.norm(p.H @ x + p.q + p.B.T @ multipliers) / size
        ratios.append([ours.over(peer) for peer in (theirs, exact)])
        yield [
            f"{name}, {p.B.shape[0]:,} × {p.B.shape[1]:,}",
            int(solution.steps),
            ", ".join(
                f"{p.objective_error(y):.0e}" for y in (x, theirs.result, exact.result)
            ),
            f"{abs(p.B @ x - p.d).max() / max(1, abs(p.d).max()):.0e}",
            f"{stationarity:.0e}",
            duration(ours.seconds),
            *ratios[-1],
        ]
    means = map(Gain.mean, zip(*ratios, strict=True))
    yield ["geometric mean", *5 * [""], *means]


def batch_rows() -> Iterator[list[Any]]:
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    count, n, m, rng = 1024, 64, 16, np.random.default_rng(0)
    A = with_conditions(np.full(count, 100.0), n).astype("f8")
    b, B, d = (rng.normal(size=(count, *shape)) for shape in ((n,), (m, n), (m,)))
    args = jax.device_put((A, b, B, d))

    def gradient(minimiser: Callable[..., Array]) -> Callable[..., Any]:
        def loss(*args: Array) -> tuple[Array, Array]:
            x = jax.vmap(minimiser)(*args)
            return jnp.sum(x**2), x

        return jax.grad(loss, (0, 1, 2, 3), has_aux=True)

    def exact(A: Array, b: Array, B: Array, d: Array) -> Array:
        matrix = jnp.block([[A, B.T], [B, jnp.zeros((m, m))]])
        return jnp.linalg.solve(matrix, jnp.concatenate([b, d]))[:n]

    def solution(A: Array, b: Array, B: Array, d: Array) -> jcg.Solution:
        return jcg.projected_cg(A, b, jcg.Equality(B, d), rtol=1e-6)

    def by_jcg(*problem: Array) -> Array:
        return solution(*problem).x

    def by_jaxopt(A: Array, b: Array, B: Array, d: Array) -> Array:
        qp = jaxopt.EqualityConstrainedQP(tol=1e-6)
        return qp.run(params_obj=(A, -b), params_eq=(B, d)).params.primal

    minimisers = {"jcg": by_jcg, "jaxopt": by_jaxopt, "dense KKT solve": exact}
    entrants = {name: compiled(gradient(f), *args) for name, f in minimisers.items()}
    # The adjoint takes as many steps as the solve. The bare products are in cache.
    products = 2 * jax.jit(jax.vmap(solution))(*args).steps.sum() / 16
    bare = products_alone(jax.vmap(jnp.matmul), args[0][:16], args[1][:16])
    race([bare, *entrants.values()], rounds=3)
    true_gradient, true_x = entrants["dense KKT solve"].result
    for name, entrant in entrants.items():
        pairs = (entrant.result[1], true_x), (entrant.result[0][1], true_gradient[1])
        errors = [
            f"{abs(got - want).max() / abs(want).max():.0e}" for got, want in pairs
        ]
        cells = duration(entrant.seconds), entrants["jcg"].over(entrant)
        limit = over_limit(entrant, bare, products) if name == "jcg" else ""
        yield [name, *errors, *cells, limit]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if have_data("eqp"):
        header = ["problem", "steps", "objective error of each", "violation"]
        header += ["KKT residual", "set-up and solve", "vs SciPy"]
        header += ["vs SuperLU"]
        table("Maros-Mészáros problems, float64", header, program_rows())
    header = ["solver", "error in x", "in the gradient", "time"]
    header += ["jcg's gain", "÷ products alone"]
    table("1,024 problems, n = 64, m = 16, with gradient", header, batch_rows())
