"""Choose, on the host, where each entry of a sparse matrix is stored.

XLA is fast at elementwise code and slow at scattering, so a matrix is cut into three
parts that need ever more indexing:

- *bands*: diagonals that are mostly full, multiplied by shifted copies of the vector;
- the *head*: the first few other entries of every row, each with one gather;
- the *tail*: what remains of longer rows, in chunks, with one scatter a chunk.

Each part is a (width, count) array of slots, and unused slots are padding. The widths
minimise a model of the time taken, which also keeps the padding within a constant
factor of the number of entries.
"""

from typing import Any, NamedTuple

import numpy as np

# Times relative to one gathered entry, measured on CPU.
_BAND_COST = 0.4
SCATTER_COST = 4.0
# Each unit of width is unrolled in the program, so these bound the compile time.
_MAX_BANDS = 32
_MAX_HEAD = 16
_TAIL_WIDTHS = (1, 2, 4, 8, 16)
# Narrow chunks are quicker in a wide matrix, since they read entries that lie closer
# together. But checkpoints hold layouts, so only one that no user sees may have them.
WIDEST, NARROW = 16, 8


class Layout(NamedTuple):
    """The slots of a matrix with m rows.

    Attributes:
        offsets: Column minus row, for each band.
        band_mask: (bands, m), true in the slots that hold an entry.
        head_columns: (width, m). Padding has a column one past the last.
        tail_columns: (width, chunks), padded likewise.
        tail_rows: (chunks,), ascending unless the matrix `is_wide`.
        slots: Each entry's slot, counting through bands, head and tail.
    """

    offsets: tuple[int, ...]
    band_mask: np.ndarray
    head_columns: np.ndarray
    tail_columns: np.ndarray
    tail_rows: np.ndarray
    slots: np.ndarray


def plan(
    rows: np.ndarray,
    columns: np.ndarray,
    shape: tuple[int, int],
    widest: int = WIDEST,
    price: float = 0,
) -> Layout:
    """Lay out entries given in any order. Repeated ones each get a slot.

    Bands and a tail each take kernels of their own. `price` is the time that they must
    save to be worth compiling.
    """
    m, n = shape
    position = np.empty(len(rows), np.int64)

    offsets, banded, slots = _find_bands(rows, columns, shape, price)
    band_mask = np.zeros((len(offsets), m), bool)
    band_mask.flat[slots] = True
    position[banded] = slots

    rest = np.delete(np.arange(len(rows)), banded)
    rest = rest[np.argsort(rows[rest], kind="stable")]
    row = rows[rest].astype(np.int64)
    lengths = np.bincount(row, minlength=m)
    place = np.arange(len(rest)) - (np.cumsum(lengths) - lengths)[row]

    head, tail = _choose_widths(lengths, widest, price)
    chunks = chunks_of(lengths, head, tail)
    count = chunks.sum()
    chunk, slot = np.divmod(place - head, tail)
    chunk += (np.cumsum(chunks) - chunks)[row]
    tail_rows = np.repeat(np.arange(m, dtype=np.int32), chunks)
    if is_wide(shape) and count:
        order = np.argsort(columns[rest[(place >= head) & (slot == 0)]], kind="stable")
        chunk, tail_rows = np.argsort(order)[chunk.clip(0, count - 1)], tail_rows[order]
    in_tail = head * m + slot * count + chunk
    slots = np.where(place < head, place * m + row, in_tail)
    position[rest] = band_mask.size + slots

    gathered = np.full(head * m + tail * count, n, np.int32)
    gathered[slots] = columns[rest]
    return Layout(
        offsets=tuple(offsets.tolist()),
        band_mask=band_mask,
        head_columns=gathered[: head * m].reshape(head, m),
        tail_columns=gathered[head * m :].reshape(tail, count),
        tail_rows=tail_rows,
        slots=position.astype(np.int32),
    )


def is_wide(shape: tuple[int, ...]) -> bool:
    """Whether chunks go in the order of their columns.

    The long vector is then read from end to end, and the short one stays in cache.
    """
    return shape[1] > 2 * shape[0]


def cost_of(bands: Any, head: Any, tail: Any) -> float:
    """The model's time for a product with parts of these shapes."""
    return (
        _BAND_COST * bands.size + head.size + tail.size + SCATTER_COST * tail.shape[1]
    )


def _find_bands(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], price: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The offsets worth a band, the entries that go there, and their slots."""
    m, n = shape
    diagonal = columns.astype(np.int64) - rows + m
    counts = np.bincount(diagonal, minlength=m + n)
    full = np.flatnonzero(counts > _BAND_COST * m)
    chosen = np.sort(full[np.argsort(-counts[full], kind="stable")[:_MAX_BANDS]])
    if np.sum(counts[chosen] - _BAND_COST * m) < price:
        chosen = chosen[:0]
    band = np.full(m + n, -1)
    band[chosen] = np.arange(len(chosen))
    entries = np.flatnonzero(band[diagonal] >= 0)
    slots = band[diagonal[entries]] * m + rows[entries]
    # Of entries that repeat one another, only one can have the slot.
    owner = np.empty(len(chosen) * m, np.int64)
    owner[slots] = entries
    owns = owner[slots] == entries
    return chosen - m, entries[owns], slots[owns]


def _choose_widths(lengths: np.ndarray, widest: int, price: float) -> tuple[int, int]:
    distinct, repeats = np.unique(lengths, return_counts=True)

    widths = [width for width in _TAIL_WIDTHS if width <= widest]
    head, tail = np.meshgrid(np.arange(_MAX_HEAD + 1), widths)
    chunks = chunks_of(distinct, head[..., None], tail[..., None]) @ repeats
    costs = head * len(lengths) + chunks * (tail + SCATTER_COST)
    best = np.argmin(costs + price * (chunks > 0))
    return int(head.flat[best]), int(tail.flat[best])


def chunks_of(lengths: np.ndarray, head: Any, tail: Any) -> np.ndarray:
    """The chunks of width `tail` that each row needs for what is past its `head`."""
    return -(-np.maximum(lengths - head, 0) // tail)
