"""Solve a family of problems at default settings, and count the lies and false alarms.

A *silent fault* is `CONVERGED` with an error in x, or in a finite derivative, above ten
times what the aim and the condition number explain. Where the residual of CG says
little of the error, up to ∛eps is no fault, as that is what `CONVERGED` promises. A
*false alarm* is a failure status at a condition number up to 1e3, or a NaN derivative
at one up to 1e4, in a problem that CG is meant for. The first 40 families use only what
the first release had.
"""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jcg
from tests.stress import bounded, fits, minima
from tests.stress.problems import Family, problems

FAULTS = ("silent: x", "silent: derivative", "false alarm: status", "false alarm: NaN")
LINEAR, MINIMA, SHARED, LATE, BOUNDED, FAMILIES = 32, 40, 50, 54, 66, 78
UNFIT = ("scaled rows", "unsymmetric", "indefinite")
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


def _in_a_block(A, b, x0, M):
    """Beside other vectors in the range of A, one of them nearly b."""
    others = A @ jnp.stack([b[::-1], jnp.roll(b, 1)], 1) / jnp.abs(A).max()
    B = jnp.column_stack([b, others, b + 1e-4 * others[:, 0]])
    X0 = None if x0 is None else jnp.zeros_like(B).at[:, 0].set(x0)
    return jax.tree.map(lambda x: x[..., 0], jcg.block_cg(A, B, X0, M=M))


def _among_shifts(A, b, x0, M):
    """Beside a shift that is lower, and may leave A indefinite."""
    size = jnp.abs(jax.lax.stop_gradient(A)).max()
    solution = jcg.shifted_cg(A, b, size * np.float32([1, 0, -1e-3, 1e-2]), M=M)
    return jax.tree.map(lambda x: x[1], solution)


def _by_roots(A, b, x0, M):
    """A⁻¹ is A^-½ twice."""
    half = jcg.sqrt_product(A, b, inverse=True)
    whole = jcg.sqrt_product(A, half.x, inverse=True)
    status = jnp.maximum(half.status, whole.status)
    return jcg.Solution(whole.x, status, whole.steps, whole.residual_norm, None)


def _beside_probes(A, b, x0, M):
    return jcg.logdet(A, b, key=jax.random.key(0), probes=4)


def _flexibly(A, b, x0, M):
    """With an M whose scale jumps from step to step."""

    def varying(r):
        z = r if M is None else M @ r
        return z * (1.5 + jnp.sin(1e3 * abs(r[0]) / abs(r).max()))

    return jcg.cg(A, b, x0, M=varying, variant="flexible")


LATER = {"flexible": _flexibly}
MANY = {
    "block_cg": _in_a_block,
    "shifted_cg": _among_shifts,
    "sqrt_product": _by_roots,
    "logdet": _beside_probes,
}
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
WITHOUT_GUESS = {"trust_region_cg", "shifted_cg", "sqrt_product", "logdet"}
WITHOUT_M = {"conjugate_directions", "sqrt_product", "logdet"}
# These are about the whole of A, and a singular A is not for them.
DEFINITE = {"sqrt_product", "logdet"}


def family_number(index, seed=0):
    """Solvers and constraints take turns, and the rest is drawn at random."""
    if LINEAR <= index < MINIMA:
        return minima.family_number(index, seed)
    if LATE <= index < BOUNDED:
        return bounded.family_number(index, seed)
    rng = np.random.default_rng([seed, index])
    turns = ["cg", *CONSTRAINTS, "cg", *SOLVERS, "cg"]
    if index >= MINIMA:
        turns = [*MANY, "block_cg"] if index < SHARED else [*LATER]
    if index >= BOUNDED:
        turns = ["minres", "least_squares"]
    name = turns[index % len(turns)]
    constraint = name if name in CONSTRAINTS else None
    guess, preconditioner, forward = rng.random(3) < [0.5, 0.5, 0.25]
    sizes = SIZES[3:] if name in MANY else SIZES
    n = int(rng.choice(SIZES[1:-2] if constraint else sizes))
    return Family(
        solver="projected_cg" if constraint else name,
        n=min(n, 21) if name in SLOW else n,
        dtype=DTYPES[index % len(DTYPES)],
        guess=bool(guess and name not in WITHOUT_GUESS),
        preconditioner=bool(preconditioner and name not in WITHOUT_M),
        constraint=constraint,
        forward=bool(forward),
    )


def solve(family, p):
    """The solution, the derivative that `Truth` has, and any gradient in A."""
    x0, M = p.x0 if family.guess else None, p.M if family.preconditioner else None

    def x_of(A, b):
        if family.constraint is None:
            solution = (SOLVERS | MANY | LATER | {"minres": jcg.minres})[family.solver](
                A, b, x0, M=M
            )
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
        is_fair = family.solver not in DEFINITE or truth.kind == "definite"
        if is_fair and truth.solvable and truth.condition <= limit:
            yield "false alarm: status", truth.condition
        return
    yield "converged", 1

    def allowed(true, floor):
        return 10 * (aim * truth.balanced * np.linalg.norm(true) + eps * floor)

    def error(got, true):
        return np.linalg.norm(truth.visible @ (got - true))

    limits = list(map(allowed, (truth.x, truth.derivative), truth.floors))
    if truth.kind in UNFIT:
        sizes = map(np.linalg.norm, (truth.x, truth.derivative))
        limits = np.maximum(limits, eps ** (1 / 3) * np.array([*sizes]))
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
    make, run, judge = problems, solve, findings
    if LINEAR <= index < MINIMA:
        make, run = minima.problems, minima.solve
    if family.solver == "least_squares":
        make, run, judge = fits.problems, fits.solve, fits.findings
    if family.constraint == "box":
        make, run, judge = bounded.problems, bounded.solve, bounded.findings
    inputs, truths = make(family, np.random.default_rng([seed, index, 1]), count)
    with jax.enable_x64(np.finfo(family.dtype).bits == 64):
        # A few problems with bounds take long, and would hold up a large batch.
        size = 5 if family.constraint == "box" else count
        run = functools.partial(run, family)
        batch = functools.partial(jax.lax.map, run, batch_size=size)
        results = jax.device_get(
            jax.jit(batch if size < count else jax.vmap(run))(inputs)
        )
    tally, faults = collections.Counter(), []
    for member, truth in enumerate(truths):
        result = jax.tree.map(lambda leaf, member=member: leaf[member], results)
        for finding, size in judge(family, truth, *result):
            tally[finding] += 1
            if finding in FAULTS:
                faults.append(
                    f"{finding} ({size:.3g}) in {index}.{member}: {truth.kind}, "
                    f"κ = {truth.condition:.2g}, {result[0].steps} steps"
                )
    return tally, faults
