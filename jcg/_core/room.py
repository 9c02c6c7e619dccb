"""The refusal of a size that cannot fit in memory, before anything is allocated."""

from typing import Any

import jax

from jcg._core.tracing.placement import (
    is_symbolic,
    is_traced,
    may_be_spread,
    most_shards,
)

# Bytes on one device. This is more than a device holds, so no real job is refused.
LIMIT = 256 * 10**9


def check_room(
    name: str,
    size: int,
    like: Any,
    *,
    vectors: int = 0,
    numbers: int = 0,
    most: int | None = None,
) -> None:
    """Refuse the `size` that was given as `name`, if what it calls for cannot fit.

    Args:
        like: The arrays of one vector, or their types.
        vectors: How many such vectors are needed. They are split as `like` may be.
        numbers: How many more numbers are needed on every device.
        most: A size that is never to be exceeded, whatever memory it takes.
    """
    if is_symbolic(like, size):
        return
    arrays = jax.tree.leaves(like)
    shards = most_shards(like) if is_traced(like) or may_be_spread(like) else 1
    needed = vectors * sum(x.size * x.dtype.itemsize for x in arrays) // shards
    needed += numbers * max(x.dtype.itemsize for x in arrays)
    if needed > LIMIT:
        remedy = f"The limit is {_in_words(LIMIT)}, so make {name} smaller."
    elif most is not None and size > most:
        remedy = f"Make {name} at most {most:,}."
    else:
        return
    raise ValueError(
        f"A value of {size:,} for {name} needs too much memory: about "
        f"{_in_words(needed)} on each device. {remedy}"
    )


def _in_words(count: int) -> str:
    units = {"TB": 10**12, "GB": 10**9, "MB": 10**6}
    name = next((name for name in units if count >= units[name]), "MB")
    return f"{count / units[name]:,.1f}".removesuffix(".0") + f" {name}"
