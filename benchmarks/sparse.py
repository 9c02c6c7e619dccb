"""Sparse matrices: the time of a step, of many columns, and of a whole solve."""

import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO, BCSR

import jcg
from benchmarks.cantilever import Cantilever, on_host
from benchmarks.data import data_files, have_data, read_matrix
from benchmarks.direct import cholmod, for_cholmod
from benchmarks.harness import (
    Entrant,
    Gain,
    compiled,
    duration,
    race,
    race_apart,
    table,
)
from benchmarks.workloads import noise, poisson

Row = tuple[list[str], list[Gain]]


def fixed_steps(A: Any, b: Any, steps: int) -> Any:
    return jcg.cg(A, b, rtol=0, max_steps=steps).x


def fixed_steps_of_jax(A: Any, b: Any, steps: int) -> Any:
    return jax.scipy.sparse.linalg.cg(lambda v: A @ v, b, tol=0, maxiter=steps)[0]


def check_equal_errors(A: Any, truth: np.ndarray, answers: list[Any]) -> None:
    errors = [np.asarray(x) - truth for x in answers]
    norms = [np.sqrt(np.vdot(error, A @ error)) for error in errors]
    if not np.max(norms) <= 1.5 * np.min(norms):
        raise SystemExit(f"The errors are not equal: {norms}")


def one_column(A: Any) -> Row:
    b, laid_out = A @ np.ones(A.shape[0]), jcg.sparse_operator(A)
    # All take the same steps, and stop well before rounding sets them apart.
    count = jax.jit(lambda A, b: jcg.cg(A, b, rtol=1e-10, max_steps=200).steps)
    steps = int(count(laid_out, b))
    bcoo, rhs = BCOO.from_scipy_sparse(A), jnp.asarray(b)
    solve = functools.partial(fixed_steps, steps=steps)
    ours, traced = compiled(solve, laid_out, rhs), compiled(solve, bcoo, rhs)
    loss = eqx.filter_value_and_grad(lambda A, b: jnp.sum(solve(A, b) ** 2))
    gradient = compiled(lambda A, b: loss(A, b), laid_out, rhs)
    theirs = compiled(functools.partial(fixed_steps_of_jax, steps=steps), bcoo, rhs)
    numpy = Entrant(lambda: scipy.sparse.linalg.cg(A, b, rtol=0, maxiter=steps)[0])
    race([ours, traced, gradient, theirs], rounds=5)
    again = race_apart(ours, [numpy], rounds=5)
    check_equal_errors(
        A, np.ones(len(b)), [e.result for e in (ours, traced, theirs, numpy)]
    )
    step, dearer = duration(ours.seconds / steps), ours.speedup_over(gradient)
    gains = [again.over(numpy), ours.over(theirs), traced.over(theirs)]
    return [f"{A.nnz:,}", step, f"{dearer:.1f}"], gains


def many_columns(A: Any) -> Row:
    truth, steps = np.random.default_rng(0).normal(size=(A.shape[0], 16)), 30
    B, entrants = jnp.asarray(A @ truth), []
    for solver, matrix in (
        (fixed_steps, jcg.sparse_operator(A)),
        (fixed_steps_of_jax, BCSR.from_scipy_sparse(A)),
    ):
        solve = functools.partial(solver, steps=steps)
        entrants += [compiled(solve, matrix, B)]
        entrants += [compiled(jax.vmap(solve, (None, 0)), matrix, B.T)]
    race(entrants, rounds=5)
    ours, mapped, theirs, their_map = entrants
    check_equal_errors(A, truth, [ours.result, theirs.result])
    check_equal_errors(A, truth, [mapped.result.T, their_map.result.T])
    ratios = [ours.over(theirs), mapped.over(their_map)]
    return [duration(ours.seconds / steps)], [*ratios, mapped.over(theirs)]


def with_sparsax(A: Any, b: np.ndarray) -> Entrant:
    """CHOLMOD inside jit. It keeps its ordering, but new values make it factorise."""
    # Its wheel and cvxopt's have a CHOLMOD of one name, and both use the first that is
    # loaded. That of cvxopt is three times as fast.
    import sparsax

    A, scales = scipy.sparse.triu(A).tocoo(), itertools.cycle(2.0 ** np.arange(64))
    args = jax.device_put((A.row.astype("i4"), A.col.astype("i4"), A.data, b))
    solve = jax.jit(lambda i, j, a, b, c: sparsax.solve(i, j, c * a, c * b))
    return Entrant(lambda: solve(*args, next(scales)).block_until_ready())


def whole_solve(A: Any) -> Row:
    b, diagonal = A @ np.random.default_rng(0).normal(size=A.shape[0]), A.diagonal()

    def with_jax(A: Any, diagonal: Any, b: Any) -> Any:
        return jax.scipy.sparse.linalg.cg(A, b, tol=1e-8, M=lambda r: r / diagonal)[0]

    def with_jcg(A: Any, diagonal: Any, b: Any) -> Any:
        return jcg.cg(A, b, rtol=1e-8, M=lambda r: r / diagonal).x

    ours = compiled(with_jcg, jcg.sparse_operator(A), diagonal, b)
    jacobi = scipy.sparse.diags_array(1 / diagonal)
    peers = [
        compiled(with_jax, BCOO.from_scipy_sparse(A), diagonal, b),
        Entrant(lambda: scipy.sparse.linalg.cg(A, b, rtol=1e-8, M=jacobi)[0]),
        Entrant(functools.partial(cholmod, for_cholmod(A), b)),
        with_sparsax(A, b),
    ]
    set_up = Entrant(lambda: jax.block_until_ready(jcg.sparse_operator(A)))
    race([ours, set_up, *peers], rounds=5, pause=0.3)
    for entrant in (ours, *peers):
        if not np.linalg.norm(b - A @ entrant.result) <= 1.5e-8 * np.linalg.norm(b):
            raise SystemExit("A solver missed the tolerance.")
    ours.first_seconds += set_up.seconds
    return [duration(ours.seconds)], list(map(ours.over, peers))


def real_matrices(title: str, header: list[str], row: Callable[[Any], Row]) -> None:
    def rows() -> Iterator[list[str]]:
        columns = []
        for name in data_files("spd", ".mtx.gz"):
            if (A := read_matrix(name)).nnz > 50_000:
                cells, ratios = row(A)
                columns.append(ratios)
                yield [name, *cells, *ratios]
        means = map(Gain.mean, zip(*columns, strict=True))
        yield ["geometric mean", *len(cells) * [""], *means]

    if have_data("spd"):
        with jax.enable_x64():
            table(title, ["matrix", *header], rows())


def steps() -> None:
    header = ["entries", "a step", "with gradient ÷ without"]
    header += ["vs SciPy", "vs jax.scipy", "traced BCOO vs jax.scipy"]
    real_matrices("Sparse, one column, float64", header, one_column)


def columns() -> None:
    header = [
        "a step",
        "as one system",
        "under vmap",
        "under vmap, vs their one system",
    ]
    real_matrices("16 columns, vs jax.scipy with BCSR", header, many_columns)


def solves() -> None:
    header = ["solve", "vs jax.scipy", "vs SciPy", "vs CHOLMOD", "vs sparsax"]
    real_matrices("To 1e-8, with Jacobi's preconditioner", header, whole_solve)
    with jax.enable_x64():
        beam = Cantilever(24, 16, 16)
        cells, gains = whole_solve(on_host(beam, np.ones(beam.shape)).tocsr())
        row = [f"{len(beam.load):,}", *cells, *gains]
        table("The same for elasticity in 3-D", ["unknowns", *header], [row])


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


if __name__ == "__main__":
    for part in sys.argv[1:] or ["steps", "columns", "solves", "growth"]:
        globals()[part]()
