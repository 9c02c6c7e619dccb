"""Unsymmetric matrices that people solve with, as SciPy's sparse arrays."""

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.data import read_matrix
from benchmarks.workloads import convection


def pinned(side, is_scaled=True):
    """Poisson's equation, whose rows on the boundary are those of the identity."""
    inner = np.pad(np.ones((side - 2, side - 2)), 1).ravel()
    stiffness = convection(side, 0) * ((side - 1) ** 2 if is_scaled else 1)
    return sp.diags_array(inner) @ stiffness + sp.diags_array(1 - inner)


def pagerank(n, damping, links=5):
    """A few pages draw most of the links."""
    targets = (n * np.random.default_rng(0).random(links * n) ** 2).astype(int)
    shares = np.full(links * n, damping / links)
    return sp.eye_array(n) - sp.csr_array(
        (shares, (targets, np.arange(n).repeat(links))), (n, n)
    )


def helmholtz(side, wavenumber, damping):
    shift = (wavenumber / (side + 1)) ** 2 * (1 - 1j * damping)
    return convection(side, 0) - shift * sp.eye_array(side**2)


def recirculation():
    return pytest.importorskip("pyamg").gallery.load_example("recirc_flow")["A"]


def reservoir():
    return read_matrix("orsirr_1", "other")
