"""A slice of `make stress`."""

import pytest

from tests.stress import problems
from tests.stress.trial import trial


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [1, 4, 5, 6, 7, 38, 40, 41, 42, 43, 51, 54, 56, 63, 67, 68]
)
def test_no_silent_fault_and_no_false_alarm(family):
    tally, faults = trial(family, count=200)
    assert tally["converged"] > 100
    assert not faults


@pytest.mark.slow
def test_recycling_learns_no_null_vectors(monkeypatch):
    """With an M, one singular problem in some hundreds offers it one."""
    monkeypatch.setattr(problems, "KINDS", len(problems.KINDS) * ["singular"])
    tally, faults = trial(11, count=2000)
    assert tally["converged"] > 1500
    # Rounding can pass for a small eigenvalue, and the verdict is then too cautious.
    alarms = sum(n for kind, n in tally.items() if kind.startswith("false alarm"))
    assert len(faults) == alarms <= 6
