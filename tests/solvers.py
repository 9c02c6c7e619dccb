"""The table of solvers that the tests of shared behaviour run over.

Each entry solves A x = b and is called like `jcg.cg`.
"""

import pytest

import jcg

LINEAR = {
    "cg": jcg.cg,
}

every_solver = pytest.mark.parametrize("solve", LINEAR.values(), ids=LINEAR)
