"""The topology optimisation of the example, with SciPy's direct solver in its loop."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from examples.topology import VOLUME, Cantilever, filtered, improved


def on_host(beam: Cantilever, density: Any) -> Any:
    A = beam.matrix(density)
    return scipy.sparse.csr_array((np.asarray(A.values), (A.rows, A.columns)))


def optimise_directly(
    beam: Cantilever, solve: Callable[..., Any] = scipy.sparse.linalg.spsolve
) -> np.ndarray:
    """The compliance in each of 25 rounds. Its sensitivity is that of -u'A u."""
    sensitivity = jax.grad(lambda design, u: -u @ (beam.matrix(filtered(design)) @ u))
    step = jax.jit(lambda design, u: improved(design, sensitivity(design, u)))
    design, compliances = np.full(beam.shape, VOLUME), []
    for _ in range(25):
        u = solve(on_host(beam, filtered(design)), beam.load)
        compliances.append(beam.load @ u)
        design = step(design, u)
    return np.array(compliances)
