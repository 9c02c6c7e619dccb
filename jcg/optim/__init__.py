"""Optimisers for optax, and the curvature operators that they are built on."""

from jcg.optim._curvature import gauss_newton, hessian
from jcg.optim._hessian_free import HessianFreeState, hessian_free
from jcg.optim._nonlinear_cg import NonlinearCGState, nonlinear_cg

__all__ = [
    "HessianFreeState",
    "NonlinearCGState",
    "gauss_newton",
    "hessian",
    "hessian_free",
    "nonlinear_cg",
]
