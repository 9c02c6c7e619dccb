"""Try one rung: the solver, the textbook and the truth, for x and for its gradient."""

import contextlib
import math
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

import jcg
from tests.ladder import judge, solvers, textbook
from tests.ladder.judge import BOUNDS, Attempt
from tests.ladder.truth import truth_of
from tests.problems import normal


class Comparison(NamedTuple):
    ours: Attempt
    book: Attempt
    faults: list[str]


class Result(NamedTuple):
    status: str
    answer: Comparison
    gradient: Comparison
    dense: bool
    estimate: float | None  # `solution.error`
    loose: tuple[float, float] | None  # the estimate and the error at a loose rtol


def trial(rung):
    with _precision(rung.dtype):
        return _trial(rung)


@contextlib.contextmanager
def _precision(dtype):
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", dtype == "f8")
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def _trial(rung):
    problem, bounds = rung.build(), BOUNDS[rung.dtype]
    cotangent = normal(rung.n, seed=20) + np.linspace(0, 1, rung.n)
    cotangent = (cotangent - problem.singular * cotangent.mean()).astype(rung.dtype)
    truth = truth_of(problem, cotangent)
    x0 = None
    if rung.warm:
        x0 = (truth.x * (1 + rung.warm * normal(rung.n, seed=21))).astype(rung.dtype)

    def compare(ours, load, start, exact, checked=True):
        def book(rtol, limit):
            x, steps, reached = _textbook(rung, problem, load, start, rtol, limit)
            return Attempt(bool(reached), int(steps), _error(problem, x, exact))

        # The step limits are jcg's defaults.
        plain = book(bounds.residual, (50 if rung.solver == "minres" else 10) * rung.n)
        steps_compare = rung.solver not in solvers.OWN_STEPS
        factor = 15 if rung.solver in solvers.ROUNDS_WORSE else 3
        found = (
            checked and judge.is_silent(ours, bounds, truth.condition),
            judge.is_false_alarm(ours, plain, lambda k: book(0.0, k).error, bounds),
            checked and judge.is_waste(ours, plain, bounds, steps_compare, factor),
        )
        faults = [name for name, hit in zip(judge.FAULTS, found, strict=True) if hit]
        return Comparison(ours, plain, faults)

    answer, gradient, steps = solvers.with_gradient(rung.solver, problem, x0, cotangent)
    status = jcg.Status(int(answer.status))
    converged = status == jcg.Status.CONVERGED
    forward = Attempt(converged, int(answer.steps), _error(problem, answer.x, truth.x))
    error = _error(problem, gradient, truth.gradient)
    backward = Attempt(math.isfinite(error), steps, error)
    zero = np.zeros_like(problem.b)
    start = _nearest_feasible(problem) if x0 is None else x0
    dense = isinstance(problem.exact, np.ndarray)
    estimate = None if answer.estimate is None else float(answer.estimate)
    loose = None
    if dense and rung.solver == "cg" and estimate is not None:
        rough = solvers.to_tolerance(problem.A, problem.b, problem.M, bounds.loose)
        loose = float(rough.estimate), _error(problem, rough.x, truth.x)
    return Result(
        status.name,
        compare(forward, problem.b, start, truth.x),
        # The gradient of a solve that failed promises nothing.
        compare(backward, cotangent, zero, truth.gradient, checked=converged),
        dense,
        estimate,
        loose,
    )


def _error(problem, x, exact):
    difference = np.asarray(x, "f8") - exact
    if not np.isfinite(difference).all():
        return math.inf
    if problem.singular and problem.M is not None:  # M leads out of the range of A.
        difference -= difference.mean()
    return float(np.linalg.norm(difference) / np.linalg.norm(exact))


def _nearest_feasible(problem):
    if problem.equality is None:
        return np.zeros_like(problem.b)
    return np.linalg.lstsq(*problem.equality)[0]


def _across(Q, v):
    return v - Q @ (v @ Q)


def _textbook(rung, problem, load, start, rtol, limit):
    if rung.solver == "minres":
        return textbook.minres(problem.A, load, rtol, limit)
    P = None
    if problem.equality is not None:
        P = Partial(_across, np.linalg.qr(problem.equality[0].T)[0])
    elif rung.solver == "projected_cg":
        P = Partial(solvers.centred)
    return textbook.cg(problem.A, load, start, problem.M, P, rtol, limit)
