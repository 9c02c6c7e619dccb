import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jcg
from jcg.precond import jacobi
from tests.problems import RAMP, K, assert_close

A = K * np.outer(RAMP, RAMP)


@pytest.mark.parametrize(
    "kind",
    [np.asarray, np.diag, scipy.sparse.csr_array, BCOO.fromdense, jcg.sparse_operator],
)
def test_divides_by_the_diagonal(kind):
    assert_close(jacobi(kind(A))(RAMP), RAMP / np.diag(A), 1e-6)


def test_diagonal_shaped_like_the_vector():
    assert_close(jacobi({"u": RAMP, "v": A + 5})({"u": RAMP, "v": A + 5}), [1, 1], 1e-6)
    assert_close(jacobi(diagonal=A + 5)(A + 5), 1, 1e-6)
    with pytest.raises(ValueError, match="structure of b"):
        jacobi({"u": RAMP})({"u": RAMP[:3]})


def test_bad_input():
    indefinite = np.diag([1.0, -2.0, 3.0])
    with pytest.raises(ValueError, match=r"entry 1 is -0\.5"):
        jcg.cg(indefinite, np.ones(3), M=jacobi(indefinite))
    with pytest.raises(TypeError, match="needs the entries"):
        jacobi(lambda v: v)
    solution = jax.jit(lambda A: jcg.cg(A, np.ones(3), M=jacobi(A)))(indefinite)
    assert solution.status == jcg.Status.INDEFINITE_PRECONDITIONER
