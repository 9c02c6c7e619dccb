"""A bubble rises through a fluid a thousand times as dense, and `jax.grad` follows it.

Each time step of this projection method solves ∇·(∇p / density) = ∇·velocity in a
closed box. That is singular, and changes as the bubble moves, so each step makes a new
multigrid preconditioner. It is all in float32, with the default tolerance.

The velocity lies on the faces of the cells, and the bubble is where a level set is
negative. Both move by Stam's semi-Lagrangian method (Stable fluids, SIGGRAPH 1999).
"""

import functools
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.ndimage import map_coordinates
from matplotlib.figure import Figure

import jcg

# The box is 1 wide and 2 high, gravity is 1, and so is the density of the fluid.
RADIUS, AIR, VISCOSITY, DURATION = 0.2, 1e-3, 1e-3, 1.5
Pair = tuple[Array, Array]


class Flow(NamedTuple):
    """Lengths are in cells, and time in steps. No velocity is stored for a wall."""

    level: Array
    velocity: Pair


def air(level: Array) -> Array:
    """The share of a cell that is in the bubble."""
    return jax.nn.sigmoid(-2 * level)


def divergence(faces: Pair) -> Array:
    u, v = faces
    return jnp.diff(u, 1, 0, prepend=0, append=0) + jnp.diff(
        v, 1, 1, prepend=0, append=0
    )


def projected(velocity: Pair, density: Array) -> tuple[Pair, Array]:
    """The part of a velocity that has no divergence, and the steps that it took."""
    across, up = density[1:] + density[:-1], density[:, 1:] + density[:, :-1]

    def push(p: Array) -> Pair:
        return -2 * jnp.diff(p, axis=0) / across, -2 * jnp.diff(p, axis=1) / up

    def A(p: Array) -> Array:
        return divergence(push(p))

    b = -divergence(velocity)
    b -= b.mean()  # It is zero but for rounding, which may be all that b is.
    p = jcg.cg(A, b, M=jcg.precond.stencil_multigrid(A, like=b), on_failure="nan")
    return jax.tree.map(jnp.add, velocity, push(p.x)), p.steps


def carried(field: Array, velocity: Pair, shift: tuple[float, float]) -> Array:
    """A field after a step. Its points lie at a `shift` from the cells' centres."""
    points = jnp.indices(field.shape, "float32")
    motion = []
    for axis, faces in enumerate(velocity):
        with_walls = jnp.pad(faces, [(1, 1), (0, 0)] if axis == 0 else [(0, 0), (1, 1)])
        where = [points[k] + shift[k] + 0.5 * (k == axis) for k in (0, 1)]
        motion.append(map_coordinates(with_walls, where, 1, "nearest"))
    return map_coordinates(field, list(points - jnp.stack(motion)), 1, "nearest")


def advanced(flow: Flow, dt: float) -> tuple[Flow, Array]:
    n = len(flow.level)

    def diffused(u: Array) -> Array:
        slopes = jnp.diff(u, axis=0), jnp.diff(u, axis=1)
        return u + VISCOSITY * dt * n**2 * divergence(slopes)

    level = carried(flow.level, flow.velocity, (0, 0))
    u = diffused(carried(flow.velocity[0], flow.velocity, (0.5, 0)))
    v = diffused(carried(flow.velocity[1], flow.velocity, (0, 0.5))) - dt**2 * n
    velocity, steps = projected((u, v), AIR + (1 - AIR) * air(-level))
    return Flow(level, velocity), steps


def rise(stretch: float, n: int) -> tuple[Array, tuple[Array, Array]]:
    """The last height of a bubble that starts as an ellipse, and what led to it."""
    x, y = (np.indices((n, 2 * n), "float32") + 0.5) / n
    level = n * (jnp.hypot((x - 0.5) * stretch, (y - 0.4) / stretch) - RADIUS)
    still = jnp.zeros((n - 1, 2 * n)), jnp.zeros((n, 2 * n - 1))

    def step(flow: Flow, _: None) -> tuple[Flow, tuple[Array, Array]]:
        after, steps = advanced(flow, DURATION / n)
        return after, (flow.level, steps)

    flow, history = lax.scan(step, Flow(level, still), length=n)
    return jnp.average(y, weights=air(flow.level)), history


def draw(levels: Array, path: Path | str) -> None:
    figure = Figure(figsize=(7, 2.1), layout="constrained")
    frames = np.linspace(0, len(levels) - 1, 5).round().astype(int)
    for axes, k in zip(figure.subplots(1, 5), frames, strict=True):
        water = air(-levels[k]).T[: 4 * len(levels) // 3]
        axes.imshow(water, "Blues", vmin=0, vmax=1.5, origin="lower")
        axes.set(xticks=[], yticks=[], title=f"t = {DURATION * k / len(levels):.2f}")
    figure.savefig(path, dpi=110)


def main(n: int = 96, path: Path | str = "bubble.png") -> tuple[float, float]:
    """Draw the rise, and return d height / d stretch by `grad` and by differences."""
    run = jax.jit(jax.value_and_grad(functools.partial(rise, n=n), has_aux=True))
    (height, (levels, steps)), slope = run(1.0)
    taller, flatter = (run(stretch)[0][0] for stretch in (1.001, 0.999))
    difference = (taller - flatter) / 0.002
    draw(levels, path)
    print(f"The bubble rises to {height:.3f}. It is drawn in {path}.")
    print(f"Its {n} pressure solves took {steps.min()} to {steps.max()} steps each.")
    print(f"d height / d stretch is {slope:.4f}, and by differences {difference:.4f}.")
    return float(slope), float(difference)


if __name__ == "__main__":
    main()
