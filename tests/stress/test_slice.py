"""A slice of `make stress`."""

import pytest

from tests.stress.trial import trial


@pytest.mark.slow
@pytest.mark.parametrize("family", [1, 4, 5, 6, 7, 38])
def test_no_silent_fault_and_no_false_alarm(family):
    tally, faults = trial(family, count=200)
    assert tally["converged"] > 100
    assert not faults
