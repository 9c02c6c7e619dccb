"""Algebraic multigrid: pyamg's prolongators, and all the rest in JAX."""

# Pickles of format 1 look for these here.
from jcg.precond._multigrid.multigrid import Multigrid, PickledLevel

_Level = PickledLevel
__all__ = ["Multigrid"]
