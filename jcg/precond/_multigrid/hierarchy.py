"""The prolongators and the coarse patterns, which are chosen once, on the host."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from jcg.precond._multigrid.galerkin import node_graph

# A level this small is solved directly. A larger one that cannot be coarsened is
# smoothed.
COARSEST = 300


class Stage(NamedTuple):
    """A prolongator, and the coarse matrix with `block` unknowns to a node."""

    P: Any
    A: Any
    block: int


def coarsen(pyamg: Any, A: Any, near_null: np.ndarray | None, block: int) -> list[Any]:
    """pyamg's prolongators for a CSR matrix, with a block for each pair of nodes."""
    if A.shape[0] <= COARSEST:
        return []
    # pyamg takes a stored zero for a connection, and divides by the diagonal.
    diagonal = A.diagonal().real
    A = A + scipy.sparse.diags_array((diagonal <= 0) * (diagonal.max() or 1.0))
    A.eliminate_zeros()
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    is_scalar = near_null is None and block == 1
    if is_scalar and A.dtype.kind == "f" and np.sum(A.data > 0) == A.shape[0]:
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
        reach = _graph(P, fine, coarse)
        graph = reach.T @ (_graph(A, fine, fine) @ reach)
        pattern = scipy.sparse.kron(graph, np.ones((coarse, coarse)), format="csr")
        pattern.sort_indices()
        values = _galerkin(A, P, fine, coarse)[pattern.nonzero()]
        A = scipy.sparse.csr_array(
            (values, pattern.indices, pattern.indptr), pattern.shape
        )
        result.append(Stage(P, A, coarse))
    return result


def _graph(A: Any, *block: int) -> Any:
    rows, columns = A.tocoo().coords
    return node_graph(rows, columns, A.shape, block)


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
