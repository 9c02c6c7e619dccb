"""The near-null space of elasticity."""

import itertools

import numpy as np
from jax.typing import ArrayLike


def rigid_body_modes(coordinates: ArrayLike) -> np.ndarray:
    """The translations and rotations of a body, as the `near_null` of `multigrid`.

    Args:
        coordinates: The position of each node, with shape (nodes, 2) or (nodes, 3).

    Returns:
        Three columns in two dimensions and six in three, the translations first. The
        rows go node by node: x, y and any z of the first, then of the second.

    Examples:
        >>> import jcg
        >>> print(jcg.precond.rigid_body_modes([[-1, 0], [1, 0]]).T + 0)
        [[ 1.  0.  1.  0.]
         [ 0.  1.  0.  1.]
         [ 0. -1.  0.  1.]]
    """
    points = np.asarray(coordinates, float)
    if points.shape[1:] not in ((2,), (3,)) or not points.size:
        raise ValueError(
            "coordinates must have a row for each node, and two or three columns; got "
            f"shape {points.shape}."
        )
    # Rotations about a far origin would be translations, to rounding.
    points = points - points.mean(0)
    points /= np.abs(points).max() or 1
    axes = np.eye(points.shape[1])
    modes = [np.broadcast_to(axis, points.shape) for axis in axes]
    for u, v in itertools.combinations(axes, 2):
        modes.append(points @ (np.outer(u, v) - np.outer(v, u)))
    return np.stack(modes, -1).reshape(points.size, -1)
