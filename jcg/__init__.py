"""Conjugate-gradient solvers for JAX: checked, differentiable and fast."""

from jcg import precond
from jcg._core.derivatives import Implicit, Unrolled
from jcg._core.failure import ConvergenceWarning
from jcg._core.solution import Solution
from jcg._core.sparse import SparseOperator, sparse_operator
from jcg._core.status import Status
from jcg._linear.cg import cg
from jcg._linear.history import History

__all__ = [
    "ConvergenceWarning",
    "History",
    "Implicit",
    "Solution",
    "SparseOperator",
    "Status",
    "Unrolled",
    "cg",
    "precond",
    "sparse_operator",
]
