"""Matrices of the SuiteSparse collection, against SciPy and published step counts."""

import csv

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jcg
from benchmarks.data import DATA, data_files, read_matrix
from tests.problems import a_norm, may_fail, needs_data

pytestmark = [needs_data, pytest.mark.optimised, pytest.mark.usefixtures("x64")]


def published():
    """Chen and Carson, arXiv:1905.01549: steps to an A-norm error of 1e-5."""
    path = DATA / "published_cg_steps.csv"
    rows = csv.DictReader(path.read_text().splitlines()) if path.exists() else []
    return [pytest.param(r, id=f"{r['matrix']}-{r['preconditioner']}") for r in rows]


@pytest.mark.sweep
@pytest.mark.parametrize("name", data_files("spd", ".mtx.gz"))
def test_jacobi_needs_no_more_steps_than_scipy(name):
    A = read_matrix(name)
    b = A @ np.ones(A.shape[0])
    solution = jcg.cg(A, b, M=jcg.precond.jacobi(A), rtol=1e-8)
    M, steps = scipy.sparse.diags_array(1 / A.diagonal()), []
    scipy.sparse.linalg.cg(A, b, M=M, rtol=1e-8, callback=steps.append)
    assert np.linalg.norm(b - A @ np.asarray(solution.x)) <= 1e-8 * np.linalg.norm(b)
    assert solution.converged and solution.steps <= 1.1 * len(steps) + 2


@pytest.mark.sweep
@pytest.mark.parametrize("row", published())
@pytest.mark.parametrize("variant", ["standard", "single_reduction"])
def test_published_step_counts(row, variant):
    column = "steps" if variant == "standard" else "steps_single_reduction"
    A, count = read_matrix(row["matrix"]), int(row[column])
    exact = np.full(A.shape[0], A.shape[0] ** -0.5)
    M = jcg.precond.jacobi(A) if row["preconditioner"] == "jacobi" else None

    def error(steps):
        x = jcg.cg(A, A @ exact, M=M, rtol=0, max_steps=steps, variant=variant).x
        return a_norm(A, x - exact) / a_norm(A, exact)

    # The A-norm error falls at every step, so this brackets the first to reach 1e-5.
    assert error(int(np.ceil(0.9 * count)) - 1) > 1e-5 >= error(int(1.1 * count))


@pytest.mark.sweep
@may_fail
@pytest.mark.parametrize("name", ["hangGlider_2", "tumorAntiAngiogenesis_2"])
def test_indefinite_matrices_fail(name):
    A = read_matrix(name, "other")
    assert jcg.cg(A, np.ones(A.shape[0])).status == jcg.Status.NEGATIVE_CURVATURE
