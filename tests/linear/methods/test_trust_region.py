"""Steihaug-Toint against a plain NumPy version."""

import jax
import numpy as np
import pytest

import jcg
from jcg import Status
from tests.problems import assert_close, conditioned, normal, with_spectrum

pytestmark = pytest.mark.usefixtures("x64")

DEFINITE = conditioned(10, 30)
INDEFINITE = with_spectrum(np.r_[-0.5, np.linspace(1, 9, 9)])
B, M = normal(10, seed=1), conditioned(10, 4, seed=2)
CASES = [
    (DEFINITE, 100.0, Status.CONVERGED),
    (DEFINITE, 0.3, Status.TRUST_REGION_BOUNDARY),
    (DEFINITE, 0.01, Status.TRUST_REGION_BOUNDARY),
    (INDEFINITE, 100.0, Status.NEGATIVE_CURVATURE),
]


def steihaug(A, b, radius):
    metric, x, r, d = np.linalg.inv(M), 0 * b, b, M @ b
    while np.linalg.norm(r) > 1e-13:
        alpha = r @ M @ r / (d @ A @ d)
        if alpha < 0 or (x + alpha * d) @ metric @ (x + alpha * d) >= radius**2:
            quadratic = d @ metric @ d, 2 * x @ metric @ d, x @ metric @ x - radius**2
            return x + np.roots(quadratic).max() * d
        x, old, r = x + alpha * d, r, r - alpha * A @ d
        d = M @ r + (r @ M @ r) / (old @ M @ old) * d
    return x


def solve(A, b, radius, **options):
    return jcg.trust_region_cg(
        A, b, radius, M=M, rtol=1e-12, on_failure="nan", **options
    )


def test_every_exit_in_one_batch():
    A, radii, statuses = map(np.array, zip(*CASES, strict=True))
    solution = jax.vmap(solve, (0, None, 0))(A, B, radii)
    np.testing.assert_array_equal(solution.status, statuses)
    for k, x in enumerate(solution.x):
        assert_close(x, steihaug(A[k], B, radii[k]), 1e-9)
        assert_close(solution.predicted_decrease[k], B @ x - x @ A[k] @ x / 2, 1e-12)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("mode", "derivative"),
    [
        (jax.grad, jcg.Implicit()),
        (jax.jacfwd, jcg.Implicit()),
        (jax.grad, jcg.Unrolled()),
    ],
)
def test_derivative_is_that_of_what_is_returned(mode, derivative):
    def varied(t, A, radius):
        return A + t * M, B + t, radius * (1 + t)

    @jax.jit
    @mode
    def slope(t, A, radius):
        return solve(*varied(t, A, radius), derivative=derivative).x[0]

    for A, radius, _ in CASES:
        ahead, behind = (steihaug(*varied(t, A, radius))[0] for t in (1e-6, -1e-6))
        assert_close(slope(0.0, A, radius), (ahead - behind) / 2e-6, 1e-5)


def test_eager_gradient_in_the_radius_alone():
    """One step along b reaches the boundary, so x is radius · b / ‖b‖."""
    slope = jax.grad(lambda radius: jcg.trust_region_cg(DEFINITE, B, radius).x[0])(0.01)
    assert_close(slope, B[0] / np.linalg.norm(B), 1e-12)


def test_extreme_radii_and_scales():
    run = jax.jit(jcg.trust_region_cg)
    A, b = DEFINITE.astype("f4"), B.astype("f4")
    assert run(A, b, np.inf).converged and run(A, 0 * b, 1.0).converged
    assert not run(A, b, 0.0).x.any()
    assert (
        run(A, b, np.nan).status == run(A, b * np.nan, 1.0).status == Status.NONFINITE
    )
    unbounded = run(-A, b, np.inf)
    assert (
        unbounded.status == Status.NEGATIVE_CURVATURE and np.isfinite(unbounded.x).all()
    )
    for scale in (1e-25, 1e25):
        assert_close(run(A, scale * b, 0.3 * scale).x / scale, run(A, b, 0.3).x, 1e-5)
    with pytest.raises(ValueError, match="radius must be zero or positive"):
        jcg.trust_region_cg(A, b, -1.0)
