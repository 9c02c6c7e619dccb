"""What is decided about a linear solve before it is compiled."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jcg._core.results.progress import Progress
from jcg._core.vectors.vec import Axis


@dataclasses.dataclass(frozen=True)
class Settings:
    """The static part of a solve.

    Attributes:
        dtypes: The user's dtype for each array of the answer.
        linear: Whether A is known to be linear, as a matrix is.
        borrows_M: Whether M stands in for its transpose, which JAX cannot make.
        doubts_M: Whether M is the user's own, and so may be the cause of a failure.
        transposed: Whether residuals are taken with the adjoint of A.
        measures_stalls: Whether to measure the error if a tolerance is out of reach.
        history: The number of steps to leave room for, if they are recorded.
        iterates: Whether that record includes the vectors.
        unrolled: The bound on the steps, if they are to be differentiated.
    """

    dtypes: tuple[np.dtype, ...]
    axis: Axis = None
    linear: bool = True
    doubts_M: bool = False
    borrows_M: bool = False
    transposed: bool = False
    measures_stalls: bool = False
    history: int | None = None
    iterates: bool = False
    unrolled: int | None = None
    progress: Progress | None = None

    @property
    def eps(self) -> float:
        """The rounding error of the coarsest array of the answer."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    def plain(self) -> "Settings":
        """The settings of a derivative solve."""
        return Settings(self.dtypes, self.axis, self.linear)
