"""The ladder for `least_squares`: x and its gradients, from zero and from a guess."""

import jax
import numpy as np
import pytest

from tests.ladder import fits
from tests.ladder.judge import BOUNDS
from tests.problems import needs_data

pytestmark = pytest.mark.optimised

# These must be solved, whether or not the textbook method can.
ORDINARY = [
    *[(fits.regression, unit, 0, 0) for unit in (1, 1e3, 5e5)],
    (fits.regression, 1e3, 0, 1),
    *[(fits.regression, 1e4, 5, damping) for damping in (0, 1e-6, 1e-3, 1, 100)],
    *[(fits.regression, 1e4, k, damping, True) for k, damping in ((0, 0), (5, 1))],
    (fits.weighted, 1e2, 0.1),
    *[(fits.low_rank, damping) for damping in (0, 1e-6, 1e-3, 1e-2, 1)],
    *[(fits.regression, 1, 8, w, False, 100_000, 12) for w in (0, 1e-3, 1)],
    *[(fits.sensing, damping) for damping in (0, 1e-10, 1e-6, 1e-3)],
    *[(fits.deblurring, *how) for how in ((0.7, 0), (2, 1e-2), (2, 1e-5))],
    *[(fits.tomography, *how) for how in ((60, 0), (60, 1), (10, 1e-3), (10, 1))],
    (fits.polynomial, 4),
    (fits.polynomial, 4, 100),
]
TABLES = [(fits.table, name) for name in ("airfoil", "concrete", "power_plant")]
# These are right or flagged.
HARD = [
    *[(fits.polynomial, 7, 1, noise) for noise in (0.1, 0)],
    *[(fits.polynomial, 10, 1, noise) for noise in (0.1, 0)],
    *[(fits.weighted, weight, noise) for weight in (1e5, 1e7) for noise in (0.1, 0)],
]


def _name(case):
    return "-".join([case[0].__name__, *map(str, case[1:])])


def _cases(cases, *marks):
    return [pytest.param(case, marks=marks, id=_name(case)) for case in cases]


@pytest.mark.sweep
@pytest.mark.parametrize("is_warm", [False, True], ids=["cold", "warm"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("case", _cases(ORDINARY + HARD) + _cases(TABLES, needs_data))
def test_no_silent_fault_or_false_alarm(case, dtype, is_warm):
    if is_warm and dtype == "f4" and case in HARD and case[0] is fits.polynomial:
        pytest.skip(
            "The error of the guess changes the residual by less than rounding."
        )
    with jax.enable_x64(dtype == "f8"):
        solution, errors, textbook = fits.trial(case[0](dtype, *case[1:]), is_warm)
    bounds = BOUNDS[dtype]
    if case not in HARD or textbook <= bounds.right:
        assert solution.converged and np.isfinite(list(errors.values())).all()
    if solution.converged:
        assert all(e <= bounds.wrong or e == np.inf for e in errors.values())
        assert errors["x"] <= max(10 * solution.error, bounds.negligible)
