"""The rules of promotion that this package is written for."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Mix dtypes and ranks as JAX does by default, where a user has forbidden it.

    It decorates the functions that are traced as a whole. The user's own are staged
    before these run, and so stay under the user's rules.
    """
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
