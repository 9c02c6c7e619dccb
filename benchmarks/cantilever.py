"""The topology optimisation of the example, with SciPy's direct solver in its loop."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from examples.topology import VOLUME, Cantilever, filtered, improved


def on_host(beam: Cantilever, density: Any) -> Any:
    A = beam.matrix(density)
    return scipy.sparse.csr_array((np.asarray(A.values), (A.rows, A.columns)))


def designs(
    beam: Cantilever, solve: Callable[..., Any] = scipy.sparse.linalg.spsolve
) -> Iterator[float]:
    """The compliance of each design in turn. Its sensitivity is that of -u'A u."""
    sensitivity = jax.grad(lambda design, u: -u @ (beam.matrix(filtered(design)) @ u))
    step = jax.jit(lambda design, u: improved(design, sensitivity(design, u)))
    design = np.full(beam.shape, VOLUME)
    while True:
        u = solve(on_host(beam, filtered(design)), beam.load)
        yield beam.load @ u
        design = step(design, u)


def optimise_directly(beam: Cantilever, *solve: Callable[..., Any]) -> np.ndarray:
    return np.array(list(itertools.islice(designs(beam, *solve), 25)))
