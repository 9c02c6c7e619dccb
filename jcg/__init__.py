"""Conjugate-gradient solvers for JAX: checked, differentiable and fast."""

from jcg import precond
from jcg._core.derivatives import Implicit, Unrolled
from jcg._core.failure import ConvergenceWarning
from jcg._core.solution import Solution
from jcg._core.sparse import SparseOperator, sparse_operator
from jcg._core.status import Status
from jcg._linear.affine.constraints import Equality, Projector, Subspace
from jcg._linear.cg import cg
from jcg._linear.history import History
from jcg._linear.projected import ProjectedSolution, projected_cg
from jcg._linear.recycled import Memory, RecycledSolution, recycled_cg
from jcg._linear.restarted import restarted_cg
from jcg._nonlinear.beta import InnerProducts
from jcg._nonlinear.line_search import LineSearch
from jcg._nonlinear.loop import NonlinearHistory
from jcg._nonlinear.nonlinear_cg import NonlinearSolution, nonlinear_cg

__all__ = [
    "ConvergenceWarning",
    "Equality",
    "History",
    "Implicit",
    "InnerProducts",
    "LineSearch",
    "Memory",
    "NonlinearHistory",
    "NonlinearSolution",
    "ProjectedSolution",
    "Projector",
    "RecycledSolution",
    "Solution",
    "SparseOperator",
    "Status",
    "Subspace",
    "Unrolled",
    "cg",
    "nonlinear_cg",
    "precond",
    "projected_cg",
    "recycled_cg",
    "restarted_cg",
    "sparse_operator",
]
