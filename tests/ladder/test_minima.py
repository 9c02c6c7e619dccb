"""Logistic hypergradients on raw features, against Newton's method in float64.

The textbook is Newton's method with a direct solver, in the precision of the problem.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import jcg
from tests.ladder.judge import BOUNDS, Attempt, is_false_alarm, is_silent

pytestmark = pytest.mark.optimised

PENALTY = 1e-2
SCALES = [1, 30, 1e3, 5e4, 5e5]
UNITS = {
    "one feature": lambda n, scale: np.r_[scale, np.ones(n - 1)],
    "every third": lambda n, scale: np.where(np.arange(n) % 3, 1, scale),
    "geometric": lambda n, scale: np.geomspace(scale, 1, n),
}


def tables(rows, units, dtype, seed):
    """Features times labels, for training and validation. Some have a mean."""
    rng, n = np.random.default_rng(seed), len(units)
    X = rng.normal(size=(2 * rows, n))
    labels = np.sign(2 * X @ rng.normal(size=n) / n**0.5 + rng.logistic(size=2 * rows))
    X = (X + 1.5 * (np.arange(n) % 4 == 0)) * units
    return np.split((labels[:, None] * X).astype(dtype), 2)


def by_newton(train, held_out, penalty):
    """The weights, the hypergradient in each penalty, and κ of the scaled Hessian."""
    w = np.zeros_like(penalty)
    for _ in range(15):
        p = expit(-train @ w)
        H = (train.T * (p * (1 - p))) @ train / len(p) + np.diag(penalty)
        s = np.diag(H) ** -0.5
        H = s[:, None] * H * s
        w = w - s * np.linalg.solve(H, s * (penalty * w - p @ train / len(p)))
    slope = -expit(-held_out @ w) @ held_out / len(held_out)
    return w, -w * s * np.linalg.solve(H, s * slope), np.linalg.cond(H)


@jax.jit
@functools.partial(jax.grad, has_aux=True)
def hypergradient(penalty, train, held_out, w0):
    def loss(w):
        return jnp.mean(jax.nn.softplus(-train @ w)) + penalty @ w**2 / 2

    solution = jcg.nonlinear_cg(loss, w0)
    return jnp.mean(jax.nn.softplus(-held_out @ solution.x)), solution


def error(got, true):
    return np.nan_to_num(np.linalg.norm(got - true) / np.linalg.norm(true), nan=np.inf)


def faults_of(ours, book, bounds, condition):
    if is_silent(ours, bounds, condition):
        yield f"silent, with an error of {ours.error:.1e}"
    if is_false_alarm(ours, book, lambda _: book.error, bounds):
        yield f"false alarm, with an error of {ours.error:.1e}"


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("rows", "n"), [(200, 5), (2000, 60)])
def test_no_silent_fault_or_false_alarm(rows, n, dtype):
    bounds, faults = BOUNDS[dtype], []
    for seed, (kind, scale) in enumerate(itertools.product(UNITS, SCALES)):
        data = tables(rows, UNITS[kind](n, scale), dtype, seed)
        penalty = np.full(n, PENALTY, dtype)
        *truths, condition = by_newton(*(a.astype("f8") for a in (*data, penalty)))
        book = map(error, by_newton(*data, penalty), truths)
        book = [Attempt(True, 0, size) for size in book]
        starts = {"zero": 0 * penalty, "a guess": by_newton(*data, 2 * penalty)[0]}
        for start, w0 in starts.items():
            with jax.enable_x64(dtype == "f8"):
                gradient, solution = jax.device_get(hypergradient(penalty, *data, w0))
                estimate = float(solution.error)
            errors = error(solution.x, truths[0]), error(gradient, truths[1])
            successes = solution.converged, np.isfinite(gradient).all()
            for k, name in enumerate(["x", "gradient"]):
                ours = Attempt(successes[k], solution.steps, errors[k])
                found = faults_of(ours, book[k], bounds, condition)
                faults += [f"{kind} {scale:g} from {start}: {name} {f}" for f in found]
            if not errors[0] / 10 - bounds.negligible <= estimate <= bounds.acceptable:
                faults += [f"{kind} {scale:g} from {start}: estimate {estimate:.1e}"]
    assert not faults, "\n".join(faults)
