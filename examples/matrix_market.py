"""Solve and differentiate the systems in Matrix Market files.

For each matrix, solve A x = b for a b in its range, and differentiate ‖x‖² in every
stored entry.
"""

import argparse
import sys
import time
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import scipy.io
from jax import Array

import jcg


def loss(values: Array, A: jcg.SparseOperator, b: Array) -> tuple[Array, jcg.Solution]:
    A = A.with_values(values)
    adjoint = jcg.Implicit(report=report)
    solution = jcg.cg(A, b, M=jcg.precond.jacobi(A), rtol=1e-8, derivative=adjoint)
    return jnp.sum(jnp.abs(solution.x) ** 2), solution


def report(status: jcg.Status, steps: int, residual_norm: float) -> None:
    print(f"  adjoint: {status.name}, {steps} steps, residual {residual_norm:.3g}")


def solve_file(path: Path) -> bool:
    """Report on one file, and say whether its system was solved."""
    A = jcg.sparse_operator(scipy.io.mmread(path))
    if not A.values.any():
        raise ValueError("The matrix is empty.")
    print(f"{path.name}: {A}")
    args = A.values, A, A @ jnp.linspace(1, 2, A.shape[1])
    run = jax.jit(jax.value_and_grad(loss, has_aux=True)).lower(*args).compile()
    start = time.perf_counter()
    (value, solution), gradient = jax.block_until_ready(run(*args))
    seconds = time.perf_counter() - start
    jax.effects_barrier()
    print(f"  {solution}, {seconds:.3f} s with its gradient")
    if not solution.converged:
        print(f"  {solution.message}")
        return False
    # Scaling A by t scales the loss by 1 / t², which checks the gradient.
    slope = jnp.sum(gradient * A.values).real / value
    print(f"  d log(loss) / d log(scale of A) = {slope:.6f}, exactly -2")
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help=".mtx or .mtx.gz files")
    jax.config.update("jax_enable_x64", True)
    failures = 0
    for path in parser.parse_args().files:
        try:
            failures += not solve_file(path)
        except (OSError, ValueError, EOFError, zlib.error) as error:
            print(f"{path}: {error}", file=sys.stderr)
            failures += 1
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
