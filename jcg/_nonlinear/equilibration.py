"""The Hessian in units that give its rows like norms, found from products with it.

If the unknowns have unlike units, H = D C D for a benign C. Each sweep of Ruiz's
iteration, sᵢ ← sᵢ / √‖row i of S H S‖, takes the square root of the spread of D. The
scaling that the descent learns would not do: after a warm start it has seen no steps.

The system itself is scaled. With S² as a mere preconditioner, the residual would still
be that of the longest rows, and could hide an error in all the others.
"""

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.loops import nested_loop
from jcg._core.recurrence import Operators
from jcg._core.results.stopping import Stopping
from jcg._core.tracing.staging import stage
from jcg._core.vectors import vec
from jcg._core.vectors.probing import probed_norms
from jcg._core.vectors.vec import Axis, Operator, Vector
from jcg._linear.checking.goal import acceptable
from jcg._linear.system import System, Task

# A row's norm is estimated from so many probes. A row within this factor of the
# longest is left alone, since chance could explain that.
_PROBES, _SPREAD = 4, 8
# Enough for a spread of 2⁶⁴.
_SWEEPS = 6


class EquilibratedSystem(System):
    """A x = b, solved as (S A S) z = S b with x = S z. S is the diagonal `scale`."""

    scale: Vector

    def _scaled(self, z: Vector) -> Vector:
        return vec.multiply(self.scale, self.A(vec.multiply(self.scale, z)))

    @property
    def operators(self) -> Operators:
        return Operators(self._scaled, None, self.settings.axis)

    def pose(self, b: Vector, x0: Vector | None, stopping: Stopping) -> Task:
        system = System(stage(self._scaled, b), None, self.method, self.settings)
        z0 = x0 and vec.multiply([1 / s for s in self.scale], x0)
        task = system.pose(vec.multiply(self.scale, b), z0, stopping)
        return task._replace(
            complete=lambda z, outcome: (vec.multiply(self.scale, z), outcome)
        )


def equilibrate(H: Operator, like: Vector, axis: Axis) -> Vector:
    """The powers of two S for which S H S has rows of like norms: ones, if H has."""
    zero = [part.real for part in vec.zeros_like(like)]

    def sweep(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        s, left = carry

        def SHS(v: Vector) -> Vector:
            image = lax.stop_gradient(vec.multiply(s, H(vec.multiply(s, v))))
            return [jnp.where(jnp.isfinite(part), part, 0) for part in image]

        norms, rounding = probed_norms(SHS, like, like, _PROBES)
        # A row that is only rounding, as of an unknown that cancels, must stay small.
        norms = [
            n * (error <= acceptable(float(jnp.finfo(n.dtype).eps)) * n)
            for n, error in zip(norms, rounding, strict=True)
        ]
        enough = vec.max_abs(norms, axis) / _SPREAD
        most = 1 / jnp.finfo(enough.dtype).eps
        wanted = [jnp.where(n > 0, jnp.sqrt(enough / n).clip(1), 1) for n in norms]
        new = [
            jnp.minimum(old * vec.power_of_two(factor), most)
            for old, factor in zip(s, wanted, strict=True)
        ]
        return new, (left - 1) * (vec.max_abs(vec.subtract(new, s), axis) > 0)

    start = [1 + part for part in zero], jnp.int32(_SWEEPS)
    return nested_loop(lambda carry: carry[1] > 0, sweep, start)[0]
