"""Conjugate-gradient solvers for JAX: checked, differentiable and fast."""

from jcg import compat, nn, optim, precond
from jcg._core.derivatives import Implicit, Unrolled
from jcg._core.failure import ConvergenceWarning
from jcg._core.progress import Progress, progress_bar
from jcg._core.solution import Solution
from jcg._core.sparse import SparseOperator, sparse_operator
from jcg._core.status import Status
from jcg._linear.affine.constraints import Equality, Projector, Subspace
from jcg._linear.cg import cg
from jcg._linear.history import History
from jcg._linear.projected import ProjectedSolution, projected_cg
from jcg._linear.recycled import Memory, RecycledSolution, recycled_cg
from jcg._linear.restarted import restarted_cg
from jcg._linear.trust_region import TrustRegionSolution, trust_region_cg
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
    "Progress",
    "ProjectedSolution",
    "Projector",
    "RecycledSolution",
    "Solution",
    "SparseOperator",
    "Status",
    "Subspace",
    "TrustRegionSolution",
    "Unrolled",
    "cg",
    "compat",
    "nn",
    "nonlinear_cg",
    "optim",
    "precond",
    "progress_bar",
    "projected_cg",
    "recycled_cg",
    "restarted_cg",
    "sparse_operator",
    "trust_region_cg",
]
