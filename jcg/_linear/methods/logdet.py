"""The log-determinant, by stochastic Lanczos quadrature.

For a probe z with covariance M⁻¹, the steps of CG on A x = z give a Lanczos matrix T of
M A. With u = n M z / z'Mz,

    log det A = log det M⁻¹ + n E[e₁' log(T) e₁]        d log det A = E[x' dA u].

The probes and b are solved as one batch, so they share each pass over A.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.arguments import check_size
from jcg._core.differentiation.modes import refuse_unrolled
from jcg._core.differentiation.policy import Policy, run
from jcg._core.differentiation.rules import Rules
from jcg._core.differentiation.tangents import Solved, push_forward, with_tangent
from jcg._core.results.failure import Outcome, poison
from jcg._core.results.solution import Solution
from jcg._core.results.stopping import Stopping
from jcg._core.room import check_room
from jcg._core.tracing.placement import agreed, check_axis, mesh_of, vary, varying_axes
from jcg._core.vectors import blocks, vec
from jcg._core.vectors.blocks import Block
from jcg._linear.many.log_quadrature import LogQuadrature
from jcg._linear.many.probes import draw, estimate
from jcg._linear.many.team import TEAM
from jcg._linear.methods.cg import Standard
from jcg._linear.options import Options, shares_options
from jcg._linear.request import Request
from jcg._linear.system import Problem, System
from jcg.precond._checks import example_vector


class LogdetSolution(Solution):
    """What `logdet` returns. The status is the worst of those of b and the probes.

    Attributes:
        logdet: The estimate of log det A. It is NaN if A or M is not definite.
        standard_error: Two of these cover the truth about 95% of the time. It allows
            for few probes, for rounding and for where the probes stopped.
        quadratic: b'A⁻¹b. Like x, it is None if there is no b.
    """

    logdet: Array
    standard_error: Array
    quadratic: Array | None


class _Probing(LogQuadrature):
    def for_derivatives(self, notes: Any) -> Standard:
        return Standard()


class _Found(NamedTuple):
    """Two values, and the solves that give their derivatives. b's come last."""

    system: System
    rhs: Block
    X: Block
    U: Block
    values: tuple[Array, Array]
    outcome: Outcome


def _tangent(solved: Solved, change: _Found) -> tuple[Array, Array]:
    found, axis = solved.problem, solved.problem.system.settings.axis
    X, U, count = found.X, found.U, len(found.U[0])
    x = [part[-1] for part in X]

    def surrogates(system: System, rhs: Block) -> tuple[Array, Array]:
        """With X held still, these have the derivatives of the two values."""
        images = blocks.each(system.A, blocks.join(U, [part[count:] for part in X]))
        forms = jax.vmap(lambda u, v: vec.dot(u, v, axis))(X, images)
        b = [part[-1] for part in rhs]
        return forms[:count].mean(), 2 * vec.dot(x, b, axis) - forms[-1]

    _, (logdet, quadratic) = push_forward(
        lambda p: surrogates(*p), found[:2], change[:2]
    )
    return poison(logdet, jnp.isnan(found.values[0])), quadratic


_with_derivatives = with_tangent(lambda policy, found, rules: found[-2:], _tangent)


@shares_options
def logdet(
    A: Any,
    b: Any = None,
    *,
    key: Array,
    probes: int = 16,
    like: Any = None,
    **options: Unpack[Options],
) -> LogdetSolution:
    """Estimate log det A for a positive definite A, and solve A x = b in the same pass.

    It costs one batched `cg` on b and the probes. The gradients of `logdet` and of
    `quadratic` take one more product and no solve, and the first is an unbiased
    estimate. The better M is, the smaller the error of both.

    A solve that stops early leaves the estimate too high. So the probes go on past
    their tolerance while that could exceed the sampling error. If the step limit stops
    them first, the status is `MAX_STEPS`.

    Args:
        A: As for `cg`.
        b: One vector, or None.
        key: A `jax.random` key for the probes.
        probes: Their number. The error falls as its square root grows.
        like: If A is a function and there is no b, an example of its argument.
        **options: As for `cg`. M must know its determinant, as `jacobi`, `nystrom` and
            `pivoted_cholesky` do. `atol` is for b alone. `history`, `residual_norm` and
            `error` are those of b, or else of the last probe.

    Examples:
        >>> import jax, jax.numpy as jnp, jcg
        >>> A, b = jnp.eye(100) + 1, jnp.ones(100)
        >>> M = jcg.precond.pivoted_cholesky(jnp.ones((100, 100)), 1, shift=1.0)
        >>> solution = jcg.logdet(A, b, key=jax.random.key(0), M=M)
        >>> print(f"{jnp.exp(solution.logdet):.0f} {101 * solution.quadratic:.0f}")
        101 100

    Reference:
        Ubaru, Chen and Saad, SIAM J. Matrix Anal. Appl. 38 (2017), 1075-1099. Gardner,
        Pleiss, Bindel, Weinberger and Wilson, GPyTorch, NeurIPS 2018.
    """
    count = check_size(probes, "probes")
    refuse_unrolled(options["derivative"], "logdet", "the gradient would be biased")
    vector = example_vector(A, like, "logdet") if b is None else b
    request = Request.of("jcg.logdet", A, vector, None, options, others=key)
    if hasattr(A, "shape") and A.shape[0] != request.space.size:
        raise ValueError(
            f"logdet takes one vector of {A.shape[0]} entries; got "
            f"{request.space.size} entries. Solve for more with jcg.block_cg."
        )
    check_room("probes", count, request.b, vectors=8 * count, numbers=30 * count)
    system, axis = request.problem(Standard()).system, request.settings.axis
    with mesh_of((system, request.b)):
        draws = draw(options["M"], key, count, request.space, request.b, axis)
        rhs = draws.samples
        if b is not None:
            rhs = blocks.join(rhs, blocks.single(request.b))
        solver = request.solver_for((system, rhs))
        solve = functools.partial(_solve, solver)
        problem = system, rhs, draws
        answer, outcome = run(solve, request.policy, problem, request.rules, axis)
        x, values = answer
        value, error, quadratic = agreed(values, axis)
        solution = request.solution(LogdetSolution, x, outcome, value, error, quadratic)
    if b is None:
        return dataclasses.replace(solution, x=None, quadratic=None)
    return solution


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(
    solver: Any, policy: Policy, problem: Any, rules: Rules
) -> tuple[Any, Outcome]:
    system, rhs, draws = problem
    axis, count = system.settings.axis, len(draws.samples[0])
    axes = *policy.axes, (TEAM, len(rhs[0]))
    quiet = dataclasses.replace(policy, on_failure="status", axes=axes)
    unknowns = sum(part[0].size for part in rhs) * check_axis(axis)

    def member(b: Any, is_probe: Array) -> tuple[Any, Outcome]:
        primal = vec.where(is_probe, _relative(rules.primal, system), rules.primal)
        own = dataclasses.replace(system, method=_Probing(is_probe, count, unknowns))
        return solver(quiet, Problem(own, b, None), rules._replace(primal=primal))

    is_probe = jnp.arange(len(rhs[0])) < count
    X, outcomes = jax.vmap(member, axis_name=TEAM)(rhs, is_probe)
    value, error, U, outcome = estimate(
        *lax.stop_gradient((system, draws, X, outcomes))
    )
    b, x = ([part[-1] for part in block] for block in (rhs, X))
    values = vary((value, vec.dot(b, x, axis)), varying_axes(outcome))
    found = _Found(system, rhs, X, U, values, outcome)
    (value, quadratic), outcome = _with_derivatives(policy, found, rules)
    return policy.enforce((x, (value, error, quadratic)), outcome, rules.primal)


def _relative(stopping: Stopping, system: System) -> Stopping:
    """The rule for a probe, whose size has nothing to do with that of b."""
    by_atol = (stopping.rtol == 0) & (stopping.atol > 0)
    rtol = jnp.where(by_atol, np.float32(system.settings.eps**0.5), stopping.rtol)
    return stopping._replace(rtol=rtol, atol=0 * stopping.atol)
