"""CG for A + s I with many shifts s, from the products of one solve.

All these matrices have the Krylov spaces of A. So one Lanczos process,

    b' v' = A v - a v - b v₋ ,

gives every shift its residuals, which are multiples of the vectors v. The step length
of each is the inverse of a pivot of the tridiagonal matrix T + s I.
"""

import dataclasses
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.recurrence import Line, Operators, State, quotient
from jcg._core.results.solution import Solution
from jcg._core.room import check_room
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Vector
from jcg._linear.many.team import SharedKrylov, Update, gathered, solve_as_team
from jcg._linear.method import Iterate, Method, Restart
from jcg._linear.methods.cg import Standard
from jcg._linear.options import Options, shares_options
from jcg._linear.request import Request
from jcg._linear.system import Problem, System


class _Process(NamedTuple):
    """The process between two steps. A member's residual is `size` times v.

    Attributes:
        coupling: The entry of T that joins v to the vector `before` it.
        pivot: The member's last pivot.
    """

    v: Vector
    before: Vector
    coupling: Array
    size: Array
    pivot: Array


class ShiftedCG(SharedKrylov):
    """The method for one shift of A. Only its first cycle starts from b."""

    A: Staged
    shift: Array

    def open(self, operators: Operators, restart: Restart) -> tuple[_Process, Array]:
        v, size = _polar([r[0] for r in gathered(restart.r)], operators.axis)
        zero, one = jnp.zeros_like(size), jnp.ones_like(size)
        return _Process(v, vec.zeros_like(v), zero, size, one), jnp.bool_(True)

    def next_direction(
        self, operators: Operators, old: _Process, cg: State, live: Array
    ) -> Update:
        w = vec.add(self.A(old.v), -old.coupling, old.before)
        diagonal = vec.dot(old.v, w, operators.axis)
        w = vec.add(w, -diagonal, old.v)
        v, coupling = _polar(w, operators.axis)

        ratio = quotient(old.coupling, old.pivot, live)
        pivot = diagonal + self.shift - ratio * old.coupling
        r, rho = vec.scale(old.size, old.v), jnp.square(old.size)
        d, Ad = vec.add(r, ratio**2, cg.d), vec.add(vec.scale(pivot, r), old.size, w)
        size = -old.size * quotient(coupling, pivot, live & (pivot != 0))
        line = Line(d, Ad, rho, ratio**2, rho * pivot, r)
        new = _Process(v, old.v, coupling, size, pivot)
        return Update(new, r, line, jnp.isfinite(coupling))

    def read(self, state: Any) -> Iterate:
        return super().read(state)._replace(kept=jnp.bool_(False))

    def for_derivatives(self, notes: None) -> Method:
        return Standard()


def _polar(w: Vector, axis: Axis) -> tuple[Vector, Array]:
    """The direction and the norm of w, with finite derivatives even if it is zero."""
    w, unit = vec.normalise(w, axis)
    squared = vec.dot(w, w, axis)
    norm = jnp.sqrt(jnp.where(squared == 0, 1, squared))
    return vec.divide(w, norm), (squared != 0) * unit * norm


def shifted(request: Request, system: System, shift: Array) -> System:
    """The system of one shift. With M its residuals are its own from the start."""
    A = stage(lambda v: vec.add(system.A(v), shift, v), request.b)
    method = ShiftedCG(system.A, shift) if system.M is None else Standard()
    return dataclasses.replace(system, A=A, method=method)


@shares_options
def shifted_cg(A: Any, b: Any, shifts: Any, **options: Unpack[Options]) -> Solution:
    """Solve (A + s I) x = b for every s in `shifts`, for the products of one solve.

    Each A + s I must be symmetric positive definite. A step costs one product with A,
    and a few vector updates for each shift. Each shift is then checked on its true
    residual. One that fails the check is finished by CG on its own system, and those
    steps multiply A by a column for each shift.

    Args:
        A: As for `cg`.
        b: One right-hand side, as for `cg`.
        shifts: A vector of real shifts, in any order.
        **options: As for `cg`. With `M` the shifts have no Krylov space in common, so
            the solve is correct but costs as much as `jax.vmap` of `cg`.

    Returns:
        A `Solution` in which every field has a first axis for the shifts. x has
        derivatives in A, b and the shifts, which take a solve for each shift.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> A, b = jnp.diag(jnp.array([1.0, 3.0])), jnp.array([4.0, 12.0])
        >>> print(jcg.shifted_cg(A, b, jnp.array([0.0, 1.0])).x.round(4))
        [[4. 4.]
         [2. 3.]]

    Reference:
        Jegerlehner, Krylov space solvers for shifted linear systems, arXiv:
        hep-lat/9612014.
    """
    if not eqx.is_array(shifts):
        shifts = jnp.asarray(shifts)
    if np.ndim(shifts) != 1 or not np.size(shifts) or jnp.iscomplexobj(shifts):
        raise ValueError(
            "shifts must be a vector of one or more real numbers; got "
            f"{eqx.tree_pformat(shifts)}."
        )
    request = Request.of("jcg.shifted_cg", A, b, None, options, others=shifts, stored=6)
    check_room("the number of shifts", len(shifts), request.b, vectors=6 * len(shifts))

    def pose(problem: Problem, shift: Array) -> Problem:
        return problem._replace(system=shifted(request, problem.system, shift))

    shifts = jnp.asarray(shifts, request.space.real_dtype)
    x, outcome = solve_as_team(request, pose, request.problem(Standard()), shifts)
    return request.solutions(x, outcome, axis=0)
