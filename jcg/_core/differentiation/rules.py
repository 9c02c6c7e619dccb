"""When a solve stops, and when its derivative solves do."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcg._core.arguments import as_count, as_scalar
from jcg._core.differentiation.modes import Implicit, Unrolled
from jcg._core.results.stopping import Stopping, choose, is_default
from jcg._core.vectors.space import Space

# A cotangent can be harder than a b that only just converged, so a checked derivative
# solve may take this many times the steps of the solve, or of the default limit.
_AMPLE = 4


class Rules(NamedTuple):
    """The stopping rules of a solve and of its derivative solves.

    Attributes:
        after_success: For the derivatives of a solve that converged.
        after_failure: For those of any other. It has the structure of the first.
    """

    primal: Stopping
    after_success: Stopping
    after_failure: Stopping

    @classmethod
    def of(
        cls,
        primal: Stopping,
        derivative: Implicit | Unrolled,
        space: Space,
        unknowns: int,
        rtol: Any,
        any_sign: bool,
    ) -> "Rules":
        """The rules that go with `primal`, for which the caller gave `rtol`.

        A tangent may reach negative eigenvalues that the solve did not. With `any_sign`
        that is no failure, since the answer has a derivative all the same.
        """
        implicit = derivative if isinstance(derivative, Implicit) else Implicit()
        if implicit.rtol is None:
            by_atol = (primal.rtol == 0) & (primal.atol > 0)
            default = as_scalar(math.sqrt(space.eps), space.real_dtype)
            aims = True if is_default(rtol) else by_atol
            rtol, fixed = choose(by_atol, default, primal.rtol), primal.fixed
        else:
            rtol, aims = implicit.rtol, False
            fixed = (rtol == 0) & (primal.fixed | (implicit.max_steps is not None))
        if implicit.max_steps is None:
            limit, usual = primal.max_steps, as_count(10 * unknowns, "max_steps")
            ample = _AMPLE * choose(limit > usual, limit, usual).clip(max=2**29 - 1)
            ample = choose(fixed, limit, as_scalar(ample, "int32"))
        else:
            limit = ample = as_count(implicit.max_steps, "Implicit.max_steps")

        success = Stopping.completed(space, rtol, 0, ample, fixed, aims)
        failure = success._replace(max_steps=limit, any_sign=primal.any_sign)
        lenient = (~success.fixed & any_sign) | primal.any_sign
        return cls(primal, success._replace(any_sign=lenient), failure)

    def derivative(self, converged: Array) -> Stopping:
        """The rule for the derivatives of a solve that has `converged`, or not."""
        return jax.tree.map(
            lambda a, b: jnp.where(converged, a, b),
            self.after_success,
            self.after_failure,
        )
