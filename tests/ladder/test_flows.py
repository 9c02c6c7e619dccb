"""The ladder for `gmres` and `bicgstab`: x, and its gradients in b and in A."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

import jcg
from tests.ladder import flows
from tests.ladder.judge import BOUNDS
from tests.problems import needs_data, normal

pytestmark = pytest.mark.optimised

jacobi, multigrid = jcg.precond.jacobi, jcg.precond.multigrid
# The matrix, its arguments and a preconditioner. All must be solved.
ORDINARY = [
    *[(flows.convection, (64, peclet), None) for peclet in (10, 100, 1000)],
    (flows.convection, (64, 1000, True), jacobi),
    (flows.convection, (128, 30, True), multigrid),
    *[(flows.pinned, (96,), M) for M in (None, jacobi)],
    (flows.pinned, (128, False), None),
    *[(flows.pagerank, (5000, damping), None) for damping in (0.85, 0.999)],
    (flows.helmholtz, (64, 30, 0.1), None),
    (flows.helmholtz, (128, 40, 0.5), jacobi),
    (flows.recirculation, (), None),
    *[(flows.reservoir, (), M) for M in (None, jacobi)],
]
LARGE = [
    (flows.convection, (512, 1000), None),
    (flows.convection, (512, 10), multigrid),
]


def trial(solve, A, make_M, dtype):
    """For each load, the solution and the errors in x and in its two gradients."""
    dtype = np.result_type(dtype, "c8") if A.dtype.kind == "c" else np.dtype(dtype)
    A, wide = sp.csr_array(A).astype(dtype), np.result_type(dtype, "f8")
    lu, n = scipy.sparse.linalg.splu(A.astype(wide).tocsc()), A.shape[0]
    A, M = jcg.sparse_operator(A), make_M and make_M(A)

    @jax.jit
    def run(A, M, b, cotangent):
        def answer(values, b):
            solution = solve(A.with_values(values), b, M=M)
            return solution.x, solution

        _, pull_back, solution = jax.vjp(answer, A.values, b, has_aux=True)
        return solution, *pull_back(cotangent)

    for b in np.ones(n, dtype), normal(n, dtype=dtype):
        solution, *found = run(A, M, b, b[::-1])
        x, y = lu.solve(b.astype(wide)), lu.solve(b[::-1].astype(wide), "T")
        pairs = zip(
            (solution.x, *found), (x, -y[A.rows] * x[A.columns], y), strict=True
        )
        yield solution, [np.linalg.norm(u - v) / np.linalg.norm(v) for u, v in pairs]


def _case(case, *marks):
    family, arguments, M = case
    name = "-".join(
        map(str, [family.__name__, *arguments, *([M.__name__] if M else [])])
    )
    marks += (needs_data,) * (family is flows.reservoir)
    return pytest.param(*case, marks=marks, id=name)


@pytest.mark.sweep
@pytest.mark.parametrize("solve", [jcg.gmres, jcg.bicgstab], ids=["gmres", "bicgstab"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("family", "arguments", "M"), [*map(_case, ORDINARY + LARGE)])
def test_no_silent_fault_or_false_alarm(family, arguments, M, dtype, solve):
    bounds = BOUNDS[dtype]
    with jax.enable_x64(dtype == "f8"):
        for solution, errors in trial(solve, family(*arguments), M, dtype):
            assert solution.converged, solution
            assert all(error <= bounds.wrong for error in errors), errors
            assert errors[0] <= max(10 * solution.error, bounds.negligible)
