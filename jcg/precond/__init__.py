"""Preconditioners: positive definite approximations of the inverse of A.

Each is a callable pytree to pass as `M`. It can be an argument of a jitted function,
and applies under jit and vmap with no host callback.
"""

from jcg.precond._jacobi import jacobi

__all__ = ["jacobi"]
