"""Checks that import lineax. `test_compat.py` runs them as a script."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcg
from tests.problems import ONES, ROOT, G, K, assert_close, conditioned, normal


def main():
    import lineax
    import optimistix

    solver, A = jcg.compat.LineaxCG(rtol=1e-6), conditioned(20, 5, dtype="c8")

    def solve(A, b, tags=(), **options):
        operator = lineax.MatrixLinearOperator(A, tags)
        return lineax.linear_solve(operator, jnp.asarray(b), solver, **options)

    def gradient(solve):
        b = normal(20, dtype="c8")
        return jax.jit(jax.grad(lambda *p: abs(solve(*p).sum()), (0, 1)))(A, b)

    assert_close(gradient(lambda *p: solve(*p).value), gradient(jnp.linalg.solve), 1e-4)
    assert_close(solve(-K, ONES, lineax.negative_semidefinite_tag).value, -G, 1e-5)
    assert solve(-K, ONES, throw=False).result == lineax.RESULTS.breakdown
    exact = lineax.MatrixLinearOperator(jnp.linalg.inv(K))
    assert solve(K, ONES, options={"preconditioner": exact}).stats["num_steps"] == 1
    for limit in (None, 50):
        limited = jcg.compat.LineaxCG(max_steps=limit)
        stats = lineax.linear_solve(exact, jnp.asarray(ONES), limited).stats
        assert stats["max_steps"] == limit

    scaled = {"preconditioner": jcg.precond.block_jacobi(A, 20)}
    assert solve(A, ONES + 0j, options=scaled).stats["num_steps"] == 1
    theirs = gradient(lambda *p: solve(*p, options=scaled).value)
    ours = gradient(lambda A, b: jcg.cg(lineax.MatrixLinearOperator(A), b).x)
    assert_close((theirs, ours), 2 * [gradient(jnp.linalg.solve)], 1e-4)

    diagonal = lineax.DiagonalLinearOperator(jnp.arange(1.0, 21))
    assert jcg.cg(diagonal, ONES, M=jcg.precond.jacobi(diagonal)).steps == 1
    with pytest.raises(ValueError, match="A acts on"):
        jcg.cg(diagonal, K)

    newton = optimistix.Newton(1e-4, 1e-4, linear_solver=solver)
    root = optimistix.root_find(
        lambda y, _: K @ y + y**3 - 1, newton, jnp.zeros(20)
    ).value
    assert_close(K @ root + root**3, 1.0, 1e-4)

    minimiser = optimistix.OptaxMinimiser(jcg.optim.nonlinear_cg(), 1e-5, 1e-5)
    found = optimistix.minimise(
        lambda y, _: y @ K @ y / 2 - y.sum(), minimiser, jnp.zeros(20)
    )
    assert_close(np.asarray(found.value), G, 1e-3)

    manual = (ROOT / "docs" / "migrating.md").read_text()
    (block,) = re.findall(r"```python\n([^`]*import lineax[^`]*)```", manual)
    exec(block, {})


def unsymmetric():
    import lineax
    import optimistix

    solver = jcg.compat.LineaxGMRES()
    A = (np.eye(20) + normal(20, 20, dtype="c8") / 9).astype("c8")
    options = {"preconditioner": jcg.precond.block_jacobi(A, 5)}

    def solve(A, b):
        operator = lineax.MatrixLinearOperator(A)
        return lineax.linear_solve(operator, b, solver, options=options).value

    def gradient(solve):
        b = normal(20, seed=1, dtype="c8")
        return jax.jit(jax.grad(lambda *p: abs(solve(*p).sum()), (0, 1)))(A, b)

    assert_close(gradient(solve), gradient(jnp.linalg.solve), 1e-4)

    newton, J = optimistix.Newton(1e-4, 1e-4, linear_solver=solver), np.triu(K)
    root = optimistix.root_find(
        lambda y, _: J @ y + y**3 - 1, newton, jnp.zeros(20)
    ).value
    assert_close(J @ root + root**3, 1.0, 1e-4)


if __name__ == "__main__":
    main()
    unsymmetric()
