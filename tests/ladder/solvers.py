"""Every solver behind one signature, compiled once for each shape of problem."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jcg

# These search another space than CG does, so their steps do not compare with its steps.
OWN_STEPS = ("block_cg", "recycled_cg", "restarted_cg")
# Their recurrences, or their products with many columns, round up to 11 times as much
# as the textbook's on a kernel. That is too little for a recomputed residual to show.
ROUNDS_WORSE = ("single_reduction", "block_cg", "shifted_cg")

_adjoint_steps = []


class Answer(NamedTuple):
    x: Any
    status: Any
    steps: Any
    estimate: Any


def centred(v):
    return v - v.mean()


def _record(status, steps, residual_norm):
    _adjoint_steps.append(int(np.max(steps)))


def _solve(solver, A, b, x0, equality, **options):
    """Of a block or a family of shifts, the member that solves A x = b is returned."""
    member = ...
    match solver:
        case "cg" | "minres":
            solution = getattr(jcg, solver)(A, b, x0, **options)
        case "single_reduction" | "flexible":
            solution = jcg.cg(A, b, x0, variant=solver, **options)
        case "projected_cg":
            constraint = jcg.Projector(centred) if equality is None else equality
            solution = jcg.projected_cg(A, b, constraint, x0, **options)
        case "block_cg":
            B = jnp.stack([b, jnp.cos(jnp.arange(b.size, dtype=b.dtype)), b[::-1]], -1)
            solution, member = jcg.block_cg(A, B, **options), (..., 0)
        case "shifted_cg":
            shifts = jnp.array([0, 0.1, 10], b.dtype)
            solution, member = jcg.shifted_cg(A, b, shifts, **options), 0
        case "recycled_cg":
            solution = jcg.recycled_cg(A, b, jcg.Memory.empty(b, 8), x0, **options)
        case "restarted_cg":
            solution = jcg.restarted_cg(A, b, x0, period=10, rank=b.size, **options)
        case "trust_region_cg":
            solution = jcg.trust_region_cg(A, b, jnp.inf, **options)
    fields = (
        solution.x,
        solution.status,
        solution.steps,
        getattr(solution, "error", None),
    )
    return jax.tree.map(lambda field: field[member], Answer(*fields))


@functools.partial(jax.jit, static_argnums=0)
def _differentiated(solver, A, b, x0, M, equality, cotangent):
    def solve(b):
        derivative = jcg.Implicit(report=_record)
        answer = _solve(solver, A, b, x0, equality, M=M, derivative=derivative)
        return answer.x, answer

    _, pull_back, answer = jax.vjp(solve, b, has_aux=True)
    return answer, *pull_back(cotangent)


def with_gradient(solver, problem, x0, cotangent):
    """At default settings: the answer, its gradient in b, and the adjoint's steps."""
    equality = problem.equality and jcg.Equality(*problem.equality)
    _adjoint_steps.clear()
    answer, gradient = jax.device_get(
        _differentiated(
            solver, problem.A, problem.b, x0, problem.M, equality, cotangent
        )
    )
    jax.effects_barrier()
    return answer, gradient, max(_adjoint_steps)


@functools.partial(jax.jit, static_argnames="rtol")
def to_tolerance(A, b, M, rtol):
    return _solve("cg", A, b, None, None, M=M, rtol=rtol)
