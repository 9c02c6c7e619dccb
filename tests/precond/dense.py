"""A preconditioner as a dense matrix."""

import jax
import numpy as np

from tests.problems import assert_close


def as_matrix(M, n, dtype="f8"):
    return np.asarray(
        jax.jit(lambda M: jax.vmap(lambda v: M(v), 1, 1)(np.eye(n, dtype=dtype)))(M)
    )


def assert_definite(matrix):
    assert_close(matrix, matrix.conj().T, 1e-10)
    assert np.linalg.eigvalsh(matrix).min() > 0
