"""The pieces of a sparse product, each written so that XLA makes one tight loop of it.

A vector has shape (n,) or (n, k). With k columns, an index fetches a whole row of them.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.tracing.placement import may_be_spread

# A loop over several columns that reads more arrays than this is not vectorised well.
_TERMS_IN_A_LOOP = 8


def banded_terms(
    bands: Array, mask: Array, offsets: tuple[int, ...], v: Array
) -> Iterator[Array]:
    """Each diagonal times the shifted vector."""
    shifts = _shifts(v, offsets, bands.shape[1]) if offsets else []
    for band, used, shifted in zip(jnp.unstack(bands), mask, shifts, strict=True):
        # Padding is masked rather than trusted to be zero, so it has no gradient.
        yield _beside(band, v) * jnp.where(_beside(used, v), shifted, 0)


def gathered_terms(values: Array, columns: Array, v: Array) -> Iterator[Array]:
    """values[j] * v[columns[j]] for each j. A column of `len(v)` stands for zero."""
    fetched: Iterator[Array]
    if may_be_spread(v):  # A longer copy would be split over devices at other places.
        fetched = (v.at[c].get(mode="fill", fill_value=0) for c in _unsigned(columns))
    else:
        fetched = rows_at(_window(v, 0, len(v) + 1), columns)
    return (
        _beside(a, v) * x for a, x in zip(jnp.unstack(values), fetched, strict=True)
    )


def finite_terms(values: Array, columns: Iterable[Array], V: Array) -> Iterator[Array]:
    """`gathered_terms` of several columns, quicker but only for a finite last row.

    Padding reads that row, and multiplies it by zero.
    """
    for a, c in zip(values, columns, strict=True):
        (fetched,) = rows_at(V, jnp.minimum(c, len(V) - 1)[None])
        yield jnp.where(c < len(V), a, 0)[:, None] * fetched


def rows_at(v: Array, columns: Array) -> Iterator[Array]:
    """v[columns[j]] for each j, with no test of bounds."""
    return (v.at[c].get(mode="promise_in_bounds") for c in _unsigned(columns))


def total(*terms: Iterable[Array], otherwise: Any = None) -> Array:
    """The sum of the terms, or `otherwise` if there are none."""
    first, *rest = list(itertools.chain(*terms)) or [otherwise]
    for count, term in enumerate(rest, 1):
        is_full = term.ndim > 1 and count % _TERMS_IN_A_LOOP == 0
        first = (stored(first) if is_full else first) + term
    return first


def add_to_rows(
    target: Array, rows: Array, values: Array, ascending: bool = True
) -> Array:
    """Add each of `values` to one of the `rows`."""
    return target.at[rows].add(
        values,
        mode="promise_in_bounds",
        indices_are_sorted=ascending,
        wrap_negative_indices=False,
    )


def stored(product: Array) -> Array:
    """A product that is computed once, as one that ends in a scatter is.

    XLA would otherwise compute an entry again wherever it is read. If it is read by
    another product, as in a preconditioner, that is once for each entry of a column.
    """
    if jax.__version_info__ >= (0, 12) or not product.size:
        return lax.optimization_barrier(product)
    # Older versions drop barriers on CPU, but keep a scatter, even one that misses.
    return product.at[np.full(2, len(product))].add(0, mode="drop")


def _shifts(v: Array, offsets: tuple[int, ...], m: int) -> list[Array]:
    """v[k : k + m] for each of the ascending offsets k, with zeros beyond its ends."""
    if may_be_spread(v):
        return [_window(v, k, k + m) for k in offsets]
    # A loop that reads slices of one padded copy has no bounds to test.
    first, padded = offsets[0], _window(v, offsets[0], offsets[-1] + m)
    return [padded[k - first : k - first + m] for k in offsets]


def _window(v: Array, start: int, stop: int) -> Array:
    widths = [(-start, stop - len(v), 0), *(v.ndim - 1) * [(0, 0, 0)]]
    window = lax.pad(v, jnp.zeros((), v.dtype), widths)
    return stored(window) if v.ndim > 1 else window


def _beside(entries: Array, v: Array) -> Array:
    return entries[:, None] if v.ndim > 1 else entries


def _unsigned(columns: Array) -> Iterator[Array]:
    """Indices that need no test for a sign."""
    return (c.astype(f"uint{8 * c.dtype.itemsize}") for c in jnp.unstack(columns))
