"""The normal equations H x = A'b + c as refinement sees them.

The right-hand side is b, followed by any c. Only a derivative has one.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.recurrence import Operators
from jcg._core.results.failure import Outcome, poison
from jcg._core.results.status import Cause, Status, first_cause, first_status
from jcg._core.results.stopping import Stopping, choose
from jcg._core.vectors import vec
from jcg._core.vectors.probing import probe_like
from jcg._core.vectors.space import representable
from jcg._core.vectors.vec import Axis, Vector
from jcg._linear.checking.diagnose import with_flaws_of_M
from jcg._linear.checking.goal import FALL, Goal, Point, acceptable
from jcg._linear.checking.refine import refine
from jcg._linear.fits.normal import Normal
from jcg._linear.method import Method
from jcg._linear.system import Problem, System, Task


class Posed(NamedTuple):
    """What a method for fits is given in the place of A.

    Attributes:
        reference: The split residual that tolerances are relative to.
        keeps_dual: Whether the method is to note what gathers to M⁻¹(x - x0).
    """

    normal: Normal
    reference: Vector
    stopping: Stopping
    keeps_dual: bool


class NormalSystem(System):
    """A `System` whose A is a `Normal`.

    Attributes:
        projects: For a derivative solve, whether b is A times a vector that is to be
            projected. Only the misfit then stops it.
    """

    A: Any
    projects: Any = None
    has_fallback: ClassVar[bool] = False

    @property
    def has_metric(self) -> bool:
        """Whether M is the user's, and so says which solution is the nearest."""
        return self.M is not None and self.A.dependent is None

    def inverse_metric(self, v: Vector) -> Vector:
        return self.M(v) if self.M is not None and self.has_metric else v

    def iteration(self, task: Task) -> tuple[Method, Operators]:
        is_derivative = self.projects is not None
        keeps_dual = is_derivative or self.has_metric
        posed: Any = Posed(self.A, task.b, task.goal.stopping, keeps_dual)

        def precondition(s: Vector) -> Vector:
            """With damping the metric is the plain one, whatever M is."""
            return vec.where(
                self.projects & self.A.is_damped, s, self.inverse_metric(s)
            )

        M = precondition if is_derivative and self.has_metric else self.M
        return self.method, Operators(posed, M, self.settings.axis)

    def pose(self, rhs: Vector, x0: Vector | None, stopping: Stopping) -> Task:
        normal, settings, axis = self.A, self.settings, self.settings.axis
        b, c = normal.parts(reference := rhs)
        if x0 is not None:  # If b is zero, A x0 stands in for it.
            start = lax.stop_gradient(normal.A(x0))
            reference = vec.where(vec.is_zero(b, axis), start, b)
        scaled, of_b = vec.normalise(reference, axis)
        s, of_A = vec.normalise(normal.gather(scaled), axis)
        unit = vec.power_of_two(of_b * of_A)
        # Unlike an overflow, this would pass for a solved problem.
        s = poison(s, of_b * of_A < jnp.finfo(unit.dtype).tiny)
        rhs = normal.completed(rhs)
        origin = Point.origin(s, axis)._replace(image=rhs)
        tolerance = jnp.maximum(stopping.rtol * origin.norm, stopping.atol / unit)
        if self.projects is not None:
            tolerance *= ~self.projects

        def measure(x: Vector) -> Point:
            x = x if c else representable(x, settings.dtypes)
            split = normal.moved(rhs, 1, x, normal.A(x))
            s = normal.gather(lax.optimization_barrier(vec.divide(split, of_b)))
            return Point.of(x, vec.divide(s, of_A), axis)._replace(image=split)

        def complete(x: Vector, outcome: Outcome) -> tuple[Vector, Outcome]:
            """A tolerance is also met if the data are fitted to it."""
            split = lax.stop_gradient(vec.divide(outcome.extras.image, of_b))
            r = normal.parts(split)[0]
            misfit = vec.dot(r, r, axis) + normal.penalty(split, axis)
            is_met = misfit <= stopping.rtol**2 * vec.dot(scaled, scaled, axis)
            is_met &= ~stopping.aims & (outcome.status != Status.NONFINITE)
            is_met &= not c or vec.is_zero(c, axis)
            status = first_status((is_met, Status.CONVERGED), (True, outcome.status))
            cause = first_cause((~is_met, outcome.cause))
            return x, outcome._replace(status=status, cause=cause)

        guess, target = None, jnp.full_like(unit, jnp.inf)
        if x0 is not None:  # The residual would miss a NaN that A does not reach.
            guess = measure(poison(x0, ~jnp.isfinite(vec.max_abs(x0, axis))))
            # In a sequence of small changes, the error of a guess is all of the change.
            target = guess.norm / FALL**2
            if stopping.aim is not None and normal.damping is not None:
                is_dropped = stopping.aims & self._outlasts_damping(guess, stopping.aim)
                guess, target = vec.where(
                    is_dropped, (origin, target + jnp.inf), (guess, target)
                )
        goal = Goal.of(stopping, unit, tolerance, origin, None, None)
        goal = goal._replace(target=choose(stopping.aims, target, tolerance))
        return Task(
            reference, guess or origin, goal, measure, not guess, None, complete
        )

    def _outlasts_damping(self, guess: Point, aim: Array) -> Array:
        """Whether a null vector n could stay in x, as λ n is lost in rounding."""
        normal, axis = self.A, self.settings.axis
        (r, h), (columns, rows) = normal.parts(guess.image), normal.norms
        longest = vec.max_abs(normal.where_dependent(columns), axis)
        pull = vec.norm(h, axis)
        misfit = vec.norm(vec.multiply(rows, r), axis)
        misfit += vec.max_abs(rows, axis) * pull / jnp.sqrt(normal.damping)
        return acceptable(self.settings.eps) * pull < aim * longest * misfit


Fit = Problem[NormalSystem]
# x, and M⁻¹(x - x0) if M is a metric.
Fitted = tuple[Vector, Any]


class FitFindings(NamedTuple):
    history: Any
    misfit: Array


def solve_fit(problem: Fit, stopping: Stopping) -> tuple[Fitted, Outcome]:
    """Refine, and if A is a function, test that it is linear and fits its adjoint."""
    system = problem.system
    normal, settings = lax.stop_gradient(system.A), system.settings
    axis, is_sound = settings.axis, jnp.bool_(True)
    if not settings.linear:
        v = probe_like(problem.rhs)
        u = probe_like(Atv := normal.adjoint(v))
        is_sound = _is_adjoint(u, normal.A(u), v, Atv, settings.eps, axis)
        stopping = stopping._replace(max_steps=is_sound * stopping.max_steps)
    x, outcome = refine(problem, stopping)
    outcome = with_flaws_of_M(system, x, outcome, stopping)

    findings, is_lost = outcome.extras, outcome.status == Status.NONFINITE
    r, u = lax.stop_gradient((normal.parts(findings.image)[0], x))
    if not settings.linear:  # A function may be linear only near zero.
        is_sound &= _is_adjoint(u, normal.A(u), v, Atv, settings.eps, axis)
    is_sound |= is_lost
    status = first_status((is_sound, outcome.status), (True, Status.STAGNATED))
    is_vague = (outcome.cause == Cause.UNKNOWN) | (
        outcome.cause == Cause.ILL_CONDITIONED
    )
    is_short = (status == Status.MAX_STEPS) | (status == Status.STAGNATED)
    cause = first_cause(
        (~is_sound, Cause.NOT_ADJOINT),
        (is_vague & is_short, Cause.ILL_CONDITIONED_FIT),
        (is_lost, Cause.NONFINITE_FIT),
        (True, outcome.cause),
    )
    extras = FitFindings(findings.history, poison(vec.norm(r, axis), is_lost))
    assert outcome.error is not None
    error = jnp.where(is_sound, outcome.error, vec.INFINITY)
    dual = findings.notes and system.A.gather(findings.notes)
    return (x, dual), Outcome(status, *outcome[1:3], cause, extras, error)


def _is_adjoint(
    u: Vector, Au: Vector, v: Vector, Atv: Vector, eps: float, axis: Axis
) -> Array:
    """Whether ⟨A u, v⟩ = ⟨u, A'v⟩. A NaN passes, and is left to the solve."""
    left, right = vec.multiply(vec.conj(Au), v), vec.multiply(vec.conj(u), Atv)
    gap = (vec.total(left, axis) - vec.total(right, axis)).real
    return ~(abs(gap) > eps**0.5 * vec.norm([*left, *right], axis))
