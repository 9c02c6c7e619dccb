"""Solve a family of problems at default settings, and count the lies and false alarms.

A *silent fault* is `CONVERGED` with an error in x, or in a finite derivative, above ten
times what the aim and the condition number explain. A *false alarm* is a failure status
at a condition number up to 1e3, or a NaN derivative at one up to 1e4, in a problem that
CG is meant for. Only released names are used, so that any release can be tried.
"""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jcg
from tests.stress import minima
from tests.stress.problems import Family, problems

FAULTS = ("silent: x", "silent: derivative", "false alarm: status", "false alarm: NaN")
LINEAR, FAMILIES = 32, 40
SIZES = [1, 2, 3, 5, 8, 13, 21, 34, 55]
DTYPES = ["f4", "f8", "f4", "c8", "f4", "c16", "f4"]
CONSTRAINTS = {
    "equality": jcg.Equality,
    "equality function": lambda B, d: jcg.Equality(lambda x: B @ x, d),
    "subspace": jcg.Subspace,
    "projector": jcg.Projector,
}


def _twice_recycled(A, b, x0, **options):
    other = A @ b[::-1] / jnp.abs(A).max()
    memory = jcg.recycled_cg(A, other, jcg.Memory.empty(b, 4), **options).memory
    return jcg.recycled_cg(A, b, memory, x0, **options)


def _drop_in(A, b, x0, M):
    x, info = jcg.compat.cg(A, b, x0, M=M)
    return jcg.Solution(x, jnp.where(info == 0, 0, 1), 0 * info, 0 * info, None)


SOLVERS = {
    "cg": jcg.cg,
    "cg of a function": lambda A, *args, M: jcg.cg(lambda v: A @ v, *args, M=M),
    "single_reduction": functools.partial(jcg.cg, variant="single_reduction"),
    "steepest_descent": jcg.steepest_descent,
    "restarted_cg": lambda A, b, x0, M: jcg.restarted_cg(
        A, b, x0, period=8, rank=len(b), M=M
    ),
    "recycled_cg": _twice_recycled,
    "trust_region_cg": lambda A, b, x0, M: jcg.trust_region_cg(A, b, np.inf, M=M),
    "conjugate_directions": lambda A, b, x0, M: jcg.conjugate_directions(
        A, b, np.eye(len(b), dtype=b.dtype), x0
    ),
    "compat": _drop_in,
}
# One has an eigenproblem at each restart, and the other differentiates its steps.
SLOW = {"restarted_cg", "trust_region_cg"}


def family_number(index, seed=0):
    """Solvers and constraints take turns, and the rest is drawn at random."""
    if index >= LINEAR:
        return minima.family_number(index, seed)
    rng = np.random.default_rng([seed, index])
    turns = ["cg", *CONSTRAINTS, "cg", *SOLVERS, "cg"]
    name = turns[index % len(turns)]
    constraint = name if name in CONSTRAINTS else None
    guess, preconditioner, forward = rng.random(3) < [0.5, 0.5, 0.25]
    n = int(rng.choice(SIZES[1:-2] if constraint else SIZES))
    return Family(
        solver="projected_cg" if constraint else name,
        n=min(n, 21) if name in SLOW else n,
        dtype=DTYPES[index % len(DTYPES)],
        guess=bool(guess and name != "trust_region_cg"),
        preconditioner=bool(preconditioner and name != "conjugate_directions"),
        constraint=constraint,
        forward=bool(forward),
    )


def solve(family, p):
    """The solution, the derivative that `Truth` has, and any gradient in A."""
    x0, M = p.x0 if family.guess else None, p.M if family.preconditioner else None

    def x_of(A, b):
        if family.constraint is None:
            solution = SOLVERS[family.solver](A, b, x0, M=M)
        else:
            constraint = CONSTRAINTS[family.constraint](p.rows, p.data)
            solution = jcg.projected_cg(A, b, constraint, x0, M=M)
        return solution.x, solution

    if family.forward:
        in_b = functools.partial(x_of, p.A)
        _, tangent, solution = jax.jvp(in_b, (p.b,), (p.seed,), has_aux=True)
        return solution, tangent, None
    _, pull_back, solution = jax.vjp(x_of, p.A, p.b, has_aux=True)
    in_A, in_b = pull_back(p.seed.conj())
    return solution, in_b.conj(), in_A.conj()


def findings(family, truth, solution, derivative, in_A):
    """What is to be said of one problem, as (finding, its size)."""
    eps = float(np.finfo(family.dtype).eps)
    aim = 1e-6 if eps > 1e-10 else 1e-10
    yield "problems", 1
    if solution.status != jcg.Status.CONVERGED:
        # The drop-in has the threshold of jax.scipy, which float32 soon cannot reach.
        limit = 1e3 * (min(1, 1e-5 / eps**0.5) if family.solver == "compat" else 1)
        if truth.solvable and truth.condition <= limit:
            yield "false alarm: status", truth.condition
        return
    yield "converged", 1

    def allowed(true, floor):
        return 10 * (aim * truth.balanced * np.linalg.norm(true) + eps * floor)

    def error(got, true):
        return np.linalg.norm(truth.visible @ (got - true))

    limits = list(map(allowed, (truth.x, truth.derivative), truth.floors))
    if not (wrong := error(solution.x, truth.x)) <= limits[0]:
        yield "silent: x", wrong / limits[0]
    elif family.solver in minima.OBJECTIVES and minima.is_out_of_place(
        solution.x, truth.x, eps
    ):
        yield "silent: x", wrong / np.linalg.norm(truth.x)
    if not np.isfinite(derivative).all():
        yield "NaN derivatives", 1
        if truth.differentiable and truth.condition <= 1e4:
            yield "false alarm: NaN", truth.condition
    elif (wrong := error(derivative, truth.derivative)) > limits[1]:
        yield "silent: derivative", wrong / limits[1]
    elif in_A is not None:
        # Both factors have been judged. This judges the gradient that is made of them.
        factors = derivative.astype("c16"), solution.x.astype("c16").conj()
        product = -np.outer(*factors)
        wrong = np.linalg.norm(truth.visible @ (in_A - product) @ truth.visible)
        underflow = family.n * np.finfo(family.dtype).tiny
        limit = allowed(product, 100 * np.linalg.norm(product)) + underflow
        if not wrong <= limit:
            yield "silent: derivative", wrong / limit


def trial(index, count, seed=0):
    """The tally of findings in one family, and a line about each fault."""
    family = family_number(index, seed)
    make, run = (problems, solve) if index < LINEAR else (minima.problems, minima.solve)
    inputs, truths = make(family, np.random.default_rng([seed, index, 1]), count)
    with jax.enable_x64(np.finfo(family.dtype).bits == 64):
        results = jax.device_get(
            jax.jit(jax.vmap(functools.partial(run, family)))(inputs)
        )
    tally, faults = collections.Counter(), []
    for member, truth in enumerate(truths):
        result = jax.tree.map(lambda leaf, member=member: leaf[member], results)
        for finding, size in findings(family, truth, *result):
            tally[finding] += 1
            if finding in FAULTS:
                faults.append(
                    f"{finding} ({size:.3g}) in {index}.{member}: {truth.kind}, "
                    f"κ = {truth.condition:.2g}, {result[0].steps} steps"
                )
    return tally, faults
