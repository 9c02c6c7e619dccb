"""Every equation and every copy of A is compiled, so each solver's counts are capped.

To see the present counts, run `python -m tests.core.tracing.test_program_size`.
"""

import collections

import jax
import jax.numpy as jnp
import pytest
from jax.extend import core

import jcg
from tests.problems import RAMP, K
from tests.solvers import solvers

# The equations, loops and copies of A in a gradient.
MOST = {
    "cg": (2250, 9, 16),
    "single_reduction": (2300, 9, 18),
    "flexible": (2200, 9, 16),
    "steepest_descent": (2200, 9, 16),
    "projected_cg": (2550, 16, 23),
    "projected_cg in a box": (2550, 9, 20),
    "restarted_cg": (2300, 10, 16),
    "recycled_cg": (3450, 14, 23),
    "trust_region_cg": (2800, 11, 19),
    "conjugate_directions": (1650, 5, 10),
    "block_cg": (3850, 17, 18),
    "shifted_cg": (2750, 9, 17),
    "sqrt_product": (6300, 20, 38),
    "logdet": (2900, 9, 17),
    "minres": (2750, 9, 18),
    "gmres": (2700, 9, 16),
    "bicgstab": (2350, 9, 18),
    "least_squares": (4350, 14, 37),
    "toy": (2200, 9, 16),
    "nonlinear_cg": (3100, 14, 7),
    "nonlinear_cg in a box": (3850, 17, 9),
    "root": (3800, 15, 5),
    "fixed_point": (2350, 6, 4),
    "cg to a tolerance": (1600, 10, 13),
}
CALLS = solvers() | {"cg to a tolerance": lambda A, b: jcg.cg(A, b, rtol=1e-4)}


def operations(jaxpr):
    """Those that are compiled: not a call itself, nor a branch twice, nor a rule."""
    for eqn in jaxpr.eqns:
        name, inner = eqn.primitive.name, list(core.jaxprs_in_params(eqn.params))
        if name == "custom_linear_solve":
            inner = [eqn.params["jaxprs"].solve.jaxpr]
        if name == "cond" and len({len(branch.eqns) for branch in inner}) == 1:
            inner = inner[:1]
        if not inner or name in ("while", "scan"):
            yield name
        for called in inner:
            yield from operations(called)


def counts(solve):
    def loss(matrix, b):
        # Nothing else takes a tangent, so one marks each copy of A or its transpose.
        return solve(lambda v: jnp.tan(matrix) @ v, b).x.sum()

    program = jax.make_jaxpr(jax.grad(loss, (0, 1)))(K, RAMP).jaxpr
    tally = collections.Counter(operations(program))
    return tally.total(), tally["while"] + tally["scan"], tally["tan"]


@pytest.mark.sweep
@pytest.mark.parametrize("name", CALLS)
def test_a_gradient_stays_small(name):
    found = counts(CALLS[name])
    assert all(0 < n <= most for n, most in zip(found, MOST[name], strict=True)), found


if __name__ == "__main__":
    for name, solve in CALLS.items():
        print(f"{name!r}: {counts(solve)},")
