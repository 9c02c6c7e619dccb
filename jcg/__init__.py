"""Conjugate-gradient solvers for JAX: checked, differentiable and fast."""

import importlib
from typing import TYPE_CHECKING, Any

from jcg import _moved, compat, diagnostics, nn, plot, precond  # noqa: F401
from jcg._constraints.box import Box
from jcg._constraints.kinds import Equality, Projector, Subspace
from jcg._core.differentiation.modes import Implicit, Unrolled
from jcg._core.operators.kernel import KernelOperator, kernel_operator
from jcg._core.operators.sparse import SparseOperator, sparse_operator
from jcg._core.results.failure import ConvergenceWarning
from jcg._core.results.progress import Progress, progress_bar
from jcg._core.results.solution import Solution
from jcg._core.results.status import Status
from jcg._linear.history import History
from jcg._linear.methods.bicgstab import bicgstab
from jcg._linear.methods.block import block_cg
from jcg._linear.methods.cg import cg
from jcg._linear.methods.directions import conjugate_directions
from jcg._linear.methods.gmres import gmres
from jcg._linear.methods.least_squares import LeastSquaresSolution, least_squares
from jcg._linear.methods.logdet import LogdetSolution, logdet
from jcg._linear.methods.minres import minres
from jcg._linear.methods.projected import ProjectedSolution, projected_cg
from jcg._linear.methods.recycled import Memory, RecycledSolution, recycled_cg
from jcg._linear.methods.restarted import restarted_cg
from jcg._linear.methods.shifted import shifted_cg
from jcg._linear.methods.sqrt import sqrt_product
from jcg._linear.methods.steepest import steepest_descent
from jcg._linear.methods.stepper import CGState, cg_init, cg_step
from jcg._linear.methods.trust_region import TrustRegionSolution, trust_region_cg
from jcg._linear.subspaces.gram_schmidt import gram_schmidt, oblique_projection
from jcg._nonlinear.beta import InnerProducts
from jcg._nonlinear.history import NonlinearHistory
from jcg._nonlinear.line_search import LineSearch
from jcg._nonlinear.nonlinear_cg import NonlinearSolution, nonlinear_cg
from jcg._roots.equation import RootSolution
from jcg._roots.fixed_point import fixed_point
from jcg._roots.root import root

if TYPE_CHECKING:
    from jcg import optim

__all__ = [
    "Box",
    "CGState",
    "ConvergenceWarning",
    "Equality",
    "History",
    "Implicit",
    "InnerProducts",
    "KernelOperator",
    "LeastSquaresSolution",
    "LineSearch",
    "LogdetSolution",
    "Memory",
    "NonlinearHistory",
    "NonlinearSolution",
    "Progress",
    "ProjectedSolution",
    "Projector",
    "RecycledSolution",
    "RootSolution",
    "Solution",
    "SparseOperator",
    "Status",
    "Subspace",
    "TrustRegionSolution",
    "Unrolled",
    "bicgstab",
    "block_cg",
    "cg",
    "cg_init",
    "cg_step",
    "compat",
    "conjugate_directions",
    "diagnostics",
    "fixed_point",
    "gmres",
    "gram_schmidt",
    "kernel_operator",
    "least_squares",
    "logdet",
    "minres",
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
    "root",
    "shifted_cg",
    "sparse_operator",
    "sqrt_product",
    "steepest_descent",
    "trust_region_cg",
]


def __getattr__(name: str) -> Any:
    """optax is slow to import, so the optimisers wait until they are used."""
    if name != "optim":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("jcg.optim")


def __dir__() -> list[str]:
    return sorted({*globals(), "optim"})
