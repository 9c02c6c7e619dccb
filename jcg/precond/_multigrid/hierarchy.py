"""The prolongators and the coarse patterns, which are chosen once, on the host."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

# A level this small is solved directly. A larger one that cannot be coarsened is
# smoothed.
COARSEST = 300
# Where element matrices cancel, they leave a few roundings of √(aᵢᵢ aⱼⱼ) in aᵢⱼ.
_ROUNDINGS = 16
# Rounded coordinates leave far more, and a mesh may be in float32 though A is not. Half
# of those digits is still well below the 1/4 at which Ruge-Stüben heeds an entry.
_NEGLIGIBLE = np.finfo(np.float32).eps ** 0.5


class Stage(NamedTuple):
    """A prolongator, and the coarse matrix with `block` unknowns to a node."""

    P: Any
    A: Any
    block: int


def coarsen(
    pyamg: Any, A: Any, near_null: np.ndarray | None, block: int, eps: float
) -> list[Any]:
    """pyamg's prolongators for a CSR matrix, with a block for each pair of nodes."""
    if A.shape[0] <= COARSEST:
        return []
    # pyamg divides by the diagonal, and takes any stored entry for a connection.
    diagonal = A.diagonal().real
    A = A + scipy.sparse.diags_array((diagonal <= 0) * (diagonal.max() or 1.0))
    A.data[abs(_with_unit_diagonal(A).data) <= _ROUNDINGS * eps] = 0
    A.eliminate_zeros()
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    if near_null is None and block == 1 and _is_nearly_m_matrix(A):
        return prolongators(pyamg.ruge_stuben_solver(A, max_coarse=COARSEST))
    modes = block if near_null is None else near_null.shape[1]
    A = A if block == 1 else A.tobsr((block, block))
    with _reproducibly():
        # pyamg counts the size of a level in nodes.
        most = max(COARSEST // max(modes, block), 1)
        solver = pyamg.smoothed_aggregation_solver(A, near_null, max_coarse=most)
    return prolongators(solver)


def prolongators(solver: Any) -> list[Any]:
    return [level.P for level in solver.levels[:-1]]


def stages(A: Any, prolongators: list[Any]) -> list[Stage]:
    """The Galerkin matrices, with each entry stored that any values of A could fill."""
    result = []
    for P in prolongators:
        fine, coarse = getattr(P, "blocksize", (1, 1))
        P = scipy.sparse.csr_array(P, copy=True)
        P.eliminate_zeros()
        if not P.nnz:
            break
        reach = node_graph(P, fine, coarse)
        graph = reach.T @ (node_graph(A, fine, fine) @ reach)
        pattern = scipy.sparse.kron(graph, np.ones((coarse, coarse)), format="csr")
        pattern.sort_indices()
        values = _galerkin(A, P, fine, coarse)[pattern.nonzero()]
        A = scipy.sparse.csr_array(
            (values, pattern.indices, pattern.indptr), pattern.shape
        )
        result.append(Stage(P, A, coarse))
    return result


def node_graph(A: Any, height: int, width: int) -> Any:
    """The pattern of a matrix, with one true entry for each block that it touches."""
    rows, columns = A.tocoo().coords
    nodes = rows // height, columns // width
    shape = A.shape[0] // height, A.shape[1] // width
    return scipy.sparse.csr_array((np.ones(len(rows), bool), nodes), shape)


def _is_nearly_m_matrix(A: Any) -> bool:
    """Whether the positive entries off the diagonal are negligible in every row."""
    if A.dtype.kind == "c":
        return False
    return _with_unit_diagonal(A).maximum(0).sum(1).max() <= 1 + _NEGLIGIBLE


def _with_unit_diagonal(A: Any) -> Any:
    """aᵢⱼ / √(aᵢᵢ aⱼⱼ), with the entries in the order of A's."""
    root, scaled = np.sqrt(abs(A.diagonal())), A.tocoo(copy=True)
    scaled.data /= root[scaled.row] * root[scaled.col]
    return scaled


def _galerkin(A: Any, P: Any, fine: int, coarse: int) -> Any:
    if coarse > 1:
        A, P = A.tobsr((fine, fine)), P.tobsr((fine, coarse))
    product = scipy.sparse.csr_array(P.conj().T @ (A @ P))
    product.sum_duplicates()
    return product


@contextlib.contextmanager
def _reproducibly() -> Iterator[None]:
    """pyamg draws from NumPy's global generator, which is the user's."""
    state = np.random.get_state()
    np.random.seed(0)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Having less target vectors")
            yield
    finally:
        np.random.set_state(state)
