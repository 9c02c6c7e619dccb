"""Preconditioners: cheap approximations of the inverse of A.

Each is a callable pytree to pass as `M`. It can be an argument of a jitted function,
and applies under jit and vmap with no host callback. Input that one cannot take is an
error; under jit, where values are not known, the solve ends with a failure status.
"""

from jcg.precond._block_jacobi import block_jacobi
from jcg.precond._chebyshev import chebyshev
from jcg.precond._fsai import fsai
from jcg.precond._jacobi import jacobi
from jcg.precond._low_rank import nystrom, pivoted_cholesky
from jcg.precond._multigrid.modes import rigid_body_modes
from jcg.precond._multigrid.multigrid import multigrid
from jcg.precond._remember import remember
from jcg.precond._stencil.multigrid import stencil_multigrid

__all__ = [
    "block_jacobi",
    "chebyshev",
    "fsai",
    "jacobi",
    "multigrid",
    "nystrom",
    "pivoted_cholesky",
    "remember",
    "rigid_body_modes",
    "stencil_multigrid",
]
