"""A whole loop as one CPU kernel, on JAX 0.10.

Launching a kernel takes longer than a step with a small matrix. From JAX 0.12 on, XLA
compiles a small loop into one kernel, by marking it with an attribute. JAX 0.10 knows
the attribute but sets it only on loops of under a kilobyte, so it is set here.

A marked call fails to compile if XLA hands any part of it to a library. So only those
operations are admitted for which that version always emits loops of its own.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jcg._core.tracing.capturing import equations
from jcg._core.tracing.placement import varying_axes

IS_AUTOMATIC = jax.__version_info__ >= (0, 12)
_CAN_BE_ASKED_FOR = jax.__version_info__[:2] == (0, 10)

# From this many entries on, a reduction goes to a library.
_LONG_REDUCTION = 4096
_REDUCTIONS = "reduce_sum reduce_max reduce_min reduce_and reduce_or argmax argmin"
_PLAIN = """
    abs add add_any and bitcast_convert_type broadcast_in_dim ceil clamp complex
    concatenate cond conj convert_element_type copy cos custom_jvp_call custom_vjp_call
    custom_vmap_call div dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor
    gather ge gt imag integer_pow iota is_finite jit le log log1p logistic lt max min
    mul ne neg not optimization_barrier or pad pow pvary real rem reshape reshard rev
    round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign
    sin slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack
    while xor
"""


def fits_one_kernel(function: Callable[..., Any], *args: Any) -> bool:
    """Whether `in_one_kernel` can take a loop over `function`."""
    if not (_CAN_BE_ASKED_FOR and all(map(_has_a_number, jax.tree.leaves(args)))):
        return False
    if varying_axes(args):  # In a shard_map it would change the types of results.
        return False
    return all(map(_is_emitted, equations(jax.make_jaxpr(function)(*args).jaxpr)))


def in_one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function` as one kernel. This must not be vmapped.

    XLA aborts if the kernel has an argument that it never reads, which can come about
    in two ways. Its use may be simplified away, so every result is made to depend on an
    entry of each argument. Or it may be a constant that is copied into the kernel, so
    the call is hidden from constants behind a branch.
    """

    @jax.jit
    def kernel(*args: Any) -> Any:
        corners = (x[x.ndim * (0,)] == 0 for x in jax.tree.leaves(args))
        never = sum(corner.astype("int32") for corner in corners) < 0
        return jax.tree.map(
            lambda x: jnp.where(never, jnp.zeros_like(x), x), function(*args)
        )

    def marked(*args: Any) -> Any:
        return set_xla_metadata(
            kernel(*args), xla_cpu_small_call="true", inlineable="false"
        )

    def blank(*args: Any) -> Any:
        types = kernel.eval_shape(*args)
        return jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype), types)

    # XLA does not work out the result of a loop of several passes.
    always = lax.while_loop(lambda k: k < 9, lambda k: 2 * k, jnp.int32(1)) > 0
    return lax.cond(always, marked, blank, *args)


def _has_a_number(x: Any) -> bool:
    return x.size > 0 and not jnp.issubdtype(x.dtype, jax.dtypes.extended)


def _is_emitted(eqn: core.JaxprEqn) -> bool:
    name, shapes = (
        eqn.primitive.name,
        [getattr(v.aval, "shape", ()) for v in eqn.invars],
    )
    if name in _REDUCTIONS.split():
        return math.prod(shapes[0]) < _LONG_REDUCTION
    if name == "dot_general":  # One factor must be a vector, and a short one.
        pairs = zip(shapes, *eqn.params["dimension_numbers"], strict=True)
        return any(
            len(shape) == len(summed) + len(batch)
            and math.prod(shape) < _LONG_REDUCTION
            for shape, summed, batch in pairs
        )
    return name in _PLAIN.split()
