"""The table of solvers that the tests of shared behaviour run over.

Each entry solves A x = b and is called like `jcg.cg`.
"""

import pytest

import jcg


def projected(A, b, x0=None, **options):
    return jcg.projected_cg(A, b, jcg.Projector(lambda v: v), x0, **options)


LINEAR = {
    "cg": jcg.cg,
    "projected_cg": projected,
}

every_solver = pytest.mark.parametrize("solve", LINEAR.values(), ids=LINEAR)
