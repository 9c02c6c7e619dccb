"""Ways in from other libraries: `cg` for jax.scipy, and `LineaxCG` for lineax."""

from typing import TYPE_CHECKING, Any

from jcg._core.optional import require
from jcg.compat._scipy import cg

if TYPE_CHECKING:
    from jcg.compat._lineax import LineaxCG as LineaxCG

# Importing lineax changes JAX's global rules, so `import *` must not do it.
__all__ = ["cg"]


def __getattr__(name: str) -> Any:
    if name != "LineaxCG":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("lineax", "lineax")
    from jcg.compat._lineax import LineaxCG

    return LineaxCG
