"""The table of solvers that the tests of shared behaviour run over.

Each entry solves A x = b and is called like `jcg.cg`.
"""

import functools

import jax
import numpy as np
import pytest

import jcg
from tests.problems import normal


def projected(A, b, x0=None, **options):
    return jcg.projected_cg(A, b, jcg.Projector(lambda v: v), x0, **options)


def restarted(A, b, x0=None, **options):
    return jcg.restarted_cg(A, b, x0, period=4, rank=20, **options)


def recycled(A, b, x0=None, **options):
    """With a memory that is full, and of no use, unless it would span nearly all."""
    memory = jcg.Memory.empty(np.zeros(1) if b is None else b, 2)
    junk = jax.tree.map(
        lambda x: x + (x[0].size > 3) * normal(*x.shape).astype(x.dtype), memory
    )
    return jcg.recycled_cg(A, b, junk, x0, **options)


LINEAR = {
    "cg": jcg.cg,
    "single_reduction": functools.partial(jcg.cg, variant="single_reduction"),
    "steepest_descent": jcg.steepest_descent,
    "projected_cg": projected,
    "restarted_cg": restarted,
    "recycled_cg": recycled,
}

every_solver = pytest.mark.parametrize("solve", LINEAR.values(), ids=LINEAR)
