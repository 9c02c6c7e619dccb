"""How fits and solves within bounds, which are judged by a residual, tell a stall."""

from jax import Array

# A guess is improved by at least this factor. In a sequence of small time steps its
# error is the whole of the change, however small it is beside x.
IMPROVEMENT = 64
# Long sums and many steps leave this many times the residual that rounding x would.
ACCUMULATION = 64


def is_rounding(norm: Array, noise: Array, size: Array, eps: float) -> Array:
    """Whether rounding explains a residual, which has fallen well below `size` too.

    The second test is for a singular system, in which x can grow until rounding would
    explain anything.
    """
    return (norm <= ACCUMULATION * noise) & (norm <= eps**0.25 * size)
