"""Conjugate-gradient solvers for JAX: checked, differentiable and fast."""

from jcg import compat, diagnostics, nn, optim, plot, precond
from jcg._core.derivatives import Implicit, Unrolled
from jcg._core.failure import ConvergenceWarning
from jcg._core.progress import Progress, progress_bar
from jcg._core.solution import Solution
from jcg._core.sparse import SparseOperator, sparse_operator
from jcg._core.status import Status
from jcg._linear.affine.constraints import Equality, Projector, Subspace
from jcg._linear.cg import cg
from jcg._linear.directions import conjugate_directions
from jcg._linear.gram_schmidt import gram_schmidt, oblique_projection
from jcg._linear.history import History
from jcg._linear.projected import ProjectedSolution, projected_cg
from jcg._linear.recycled import Memory, RecycledSolution, recycled_cg
from jcg._linear.restarted import restarted_cg
from jcg._linear.steepest import steepest_descent
from jcg._linear.stepper import CGState, cg_init, cg_step
from jcg._linear.trust_region import TrustRegionSolution, trust_region_cg
from jcg._nonlinear.beta import InnerProducts
from jcg._nonlinear.history import NonlinearHistory
from jcg._nonlinear.line_search import LineSearch
from jcg._nonlinear.nonlinear_cg import NonlinearSolution, nonlinear_cg

__all__ = [
    "CGState",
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
    "cg_init",
    "cg_step",
    "compat",
    "conjugate_directions",
    "diagnostics",
    "gram_schmidt",
    "nn",
    "nonlinear_cg",
    "oblique_projection",
    "optim",
    "plot",
    "precond",
    "progress_bar",
    "projected_cg",
    "recycled_cg",
    "restarted_cg",
    "sparse_operator",
    "steepest_descent",
    "trust_region_cg",
]
