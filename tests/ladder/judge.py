"""What counts as a fault. No bound grows with the condition number."""

import math
from typing import NamedTuple

FAULTS = ("silent", "false alarm", "waste")


class Bounds(NamedTuple):
    wrong: float  # a success with a larger error is a silent fault
    condition: float  # so long as the condition number is under this
    acceptable: float  # ∛eps, up to which an answer is right
    right: float  # a failure where the textbook gets this near is a false alarm
    residual: float  # where the textbook stops
    negligible: float  # no smaller error is waste
    loose: float  # the rtol of the second trial of the error estimate


BOUNDS = {
    "f4": Bounds(2e-2, math.inf, 4.9e-3, 1e-4, 1e-6, 1e-5, 1e-3),
    "f8": Bounds(1e-4, 1e10, 6.1e-6, 1e-7, 1e-10, 1e-9, 1e-6),
}


class Attempt(NamedTuple):
    """One solve. For the textbook, success means that its own residual got there."""

    success: bool
    steps: int
    error: float  # relative, in x; inf for a NaN


def is_silent(ours, bounds, condition):
    return ours.success and ours.error > bounds.wrong and condition < bounds.condition


def is_false_alarm(ours, book, error_after, bounds):
    """`error_after(steps)` is the error of the textbook when it is given so many steps.

    It may stop on its own residual too, so giving up early excuses no failure.
    """
    if ours.success:
        return False
    return book.error <= bounds.right or error_after(ours.steps) <= bounds.right


def is_waste(ours, book, bounds, steps_compare, factor):
    if not book.success:
        return False
    # If the textbook stopped short of a right answer, more steps were needed.
    slow = (
        steps_compare
        and book.error <= bounds.acceptable
        and ours.steps > 2 * book.steps
    )
    return slow or ours.error > max(factor * book.error, bounds.negligible)
