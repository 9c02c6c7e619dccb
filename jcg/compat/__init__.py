"""Ways in from other libraries: the solvers of jax.scipy, and solvers for lineax."""

import importlib
from typing import TYPE_CHECKING, Any

from jcg._core.optional import require
from jcg.compat._scipy import bicgstab, cg, gmres

if TYPE_CHECKING:
    from jcg.compat._lineax import LineaxCG as LineaxCG
    from jcg.compat._lineax import LineaxGMRES as LineaxGMRES

# Importing lineax changes JAX's global rules, so `import *` must not do it.
__all__ = ["bicgstab", "cg", "gmres"]


def __getattr__(name: str) -> Any:
    if name not in ("LineaxCG", "LineaxGMRES"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("lineax", "lineax")
    return getattr(importlib.import_module("jcg.compat._lineax"), name)
