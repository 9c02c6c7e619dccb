"""Examples in docstrings print three decimals, so that rounding does not show."""

from collections.abc import Iterator

import numpy as np
import pytest


@pytest.fixture(autouse=True)
def _short_numbers() -> Iterator[None]:
    with np.printoptions(precision=3, suppress=True):
        yield
