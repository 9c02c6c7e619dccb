"""A slice of the ladder. `python -m tests.ladder` climbs all of it."""

import pytest

from tests.ladder.__main__ import line
from tests.ladder.problems import RUNGS
from tests.ladder.trial import trial
from tests.problems import needs_data

pytestmark = pytest.mark.optimised

QUICK = [
    "f4/cg/grid-400-ones-uniform-1.1",
    "f4/cg/grid-400-smooth-free",
    "f4/cg/features-100-1000",
    "f4/cg/spectrum-100-geometric-1000-Ax",
]
SLOW = [
    "f4/cg/grid-32x32-ones-inclusion-10000",
    "f4/cg/grid-32x32-corner-inclusion-10000",
    "f4/cg/grid-32x32-rough-field-10000",
    "f4/cg/grid-32x32-ones-field-100-warm0.001",
    "f4/cg/penalty-32x32-1e+10-jacobi",
    "f4/cg/grid-280x280-ones-matrix",
    "f4/cg/grid-16x16x16-ones-inclusion-1000",
    "f4/cg/grid-16x16x16-rough-field-100-free",
    "f4/cg/graph-2000-grounded",
    "f4/cg/graph-2000-singular",
    "f4/cg/kernel-1000-0.2-0.001",
    "f4/cg/kernel-1000-0.2-0.001-rank50",
    "f4/cg/features-100-100000-function",
    "f4/cg/features-100-10000-logistic-function",
    "f4/cg/spectrum-100-low-10000-b",
    "f4/cg/table-airfoil",
    "f4/cg/collected-494_bus-jacobi",
    "f4/projected_cg/grid-32x32-rough-field-100-free",
    "f4/projected_cg/constrained-200-10000-1",
    "f4/minres/saddle-100-1000-1",
    "f4/single_reduction/kernel-300-0.2-0.01",
    "f4/block_cg/features-300-1000",
    "f4/shifted_cg/kernel-300-0.2-0.01",
    "f4/recycled_cg/features-300-1000",
    "f4/restarted_cg/features-100-1000",
    "f4/trust_region_cg/features-300-1000",
    "f8/cg/grid-32x32-ones-inclusion-10000",
    "f8/cg/grid-32x32-smooth-field-100-free",
    "f8/cg/features-100-1000",
    "f8/cg/spectrum-100-low-1e+09-Ax",
]
BY_NAME = {rung.name: rung for rung in RUNGS}


def _case(name):
    marks = [pytest.mark.slow] * (name in SLOW) + [needs_data] * BY_NAME[
        name
    ].needs_data
    return pytest.param(BY_NAME[name], marks=marks, id=name)


@pytest.mark.parametrize("rung", [_case(name) for name in QUICK + SLOW])
def test_no_silent_fault_false_alarm_or_waste(rung):
    result = trial(rung)
    assert not result.answer.faults + result.gradient.faults, line(rung, result)
