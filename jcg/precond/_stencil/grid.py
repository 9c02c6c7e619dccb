"""The user's vectors as fields, which have shape (k, *sides) for k unknowns a node."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

# Along an axis this short, every entry is a neighbour of every other.
_SHORT = 3


@dataclasses.dataclass(frozen=True)
class Grid:
    """Where the arrays of a vector lie in a field.

    Attributes:
        shapes: That of each array.
        axes: For each array, those of its axes that run along the grid.
        sides: The longest that any array is along each of them.
    """

    shapes: tuple[tuple[int, ...], ...]
    axes: tuple[tuple[int, ...], ...]
    sides: tuple[int, ...]

    @classmethod
    def of(cls, arrays: Sequence[Any]) -> "Grid":
        shapes = tuple(array.shape for array in arrays)
        axes = tuple(map(_grid_axes, shapes))
        if len(set(map(len, axes))) != 1 or not all(axes):
            raise ValueError(
                "like must be an array on a grid, or a pytree of arrays on one grid; "
                f"got arrays of shapes {list(shapes)}."
            )
        extents = [
            np.take(shape, along) for shape, along in zip(shapes, axes, strict=True)
        ]
        return cls(shapes, axes, tuple(np.max(extents, 0).astype(int).tolist()))

    def field(self, arrays: Sequence[Array]) -> Array:
        """The shorter arrays of a staggered grid are padded with masked cells."""
        parts = []
        for array, axes in zip(arrays, self.axes, strict=True):
            array = jnp.moveaxis(array, axes, range(-len(axes), 0))
            extents = array.shape[array.ndim - len(axes) :]
            widths = [(0, n - m) for n, m in zip(self.sides, extents, strict=True)]
            array = array.reshape(-1, *extents)
            parts.append(jnp.pad(array, [(0, 0), *widths]))
        return jnp.concatenate(parts)

    def arrays(self, field: Array) -> list[Array]:
        result, start = [], 0
        for shape, axes in zip(self.shapes, self.axes, strict=True):
            extents = [shape[axis] for axis in axes]
            node = [n for axis, n in enumerate(shape) if axis not in axes]
            end = start + math.prod(node)
            part, start = field[start:end, *map(slice, extents)], end
            part = part.reshape(*node, *extents)
            result.append(jnp.moveaxis(part, range(-len(axes), 0), axes))
        return result


def _grid_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The three longest, less any that are short."""
    longest = sorted(range(len(shape)), key=lambda axis: -shape[axis])
    return tuple(sorted(longest[:1] + [a for a in longest[1:3] if shape[a] > _SHORT]))
