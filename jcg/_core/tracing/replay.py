"""Programs that were traced outside a `shard_map`, traced again for use inside it.

Every operation of a jaxpr remembers the mesh that it was traced under, and JAX refuses
to run it under another. The copies made here have no derivative rules.
"""

from typing import Any

import jax
from jax.extend import core

from jcg._core.tracing.capturing import equations
from jcg._core.tracing.placement import may_be_spread
from jcg._core.tracing.staging import Program, Staged, programs_in

# The operations that only call a program, with the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_CONTROL = {"while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",)}
_CONTROL |= {"cond": ("branches",)}
_PLACING = {"sharding_constraint", "device_put", "ffi_call", "pure_callback"}


def can_replay(tree: Any) -> bool:
    """Whether the programs in `tree` do nothing that needs their own mesh."""

    def is_portable(eqn: core.JaxprEqn) -> bool:
        name, inner = eqn.primitive.name, list(core.jaxprs_in_params(eqn.params))
        if may_be_spread([getattr(p, "consts", ()) for p in eqn.params.values()]):
            return False
        known = name in _CALLS or name in _CONTROL or name.startswith("scatter")
        return name not in _PLACING and (known or not inner)

    programs = programs_in(tree)
    return all(is_portable(eqn) for p in programs for eqn in equations(p.jaxpr))


def replayed(tree: Any) -> Any:
    """`tree` with each `Staged` in it traced again, under the present mesh."""

    def replay(node: Any) -> Any:
        if not isinstance(node, Staged):
            return node
        jaxpr, out_tree = _retraced(node.program.jaxpr).jaxpr, node.program.out_tree
        return Staged(node.captured, Program(jaxpr, out_tree, with_rules=False))

    return jax.tree.map(replay, tree, is_leaf=lambda x: isinstance(x, Staged))


def _retraced(program: Any) -> Any:
    if isinstance(program, tuple):
        return tuple(map(_retraced, program))
    given = (var.aval for var in getattr(program, "jaxpr", program).invars)
    types = [
        jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in given
    ]
    # The jit keeps constants inside, so that the arguments are the same as before.
    return jax.make_jaxpr(jax.jit(lambda *args: _run(program, args)))(*types)


def _run(program: Any, args: Any) -> list[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.invars, args, strict=True))
    values.update(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        results = _apply(eqn, list(map(read, eqn.invars)))
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(eqn: core.JaxprEqn, args: list[Any]) -> list[Any]:
    name, params = eqn.primitive.name, dict(eqn.params)
    if name == "reshard":
        return args
    if name in _CALLS:
        return _run(params[_CALLS[name]], args)
    params |= {key: _retraced(params[key]) for key in _CONTROL.get(name, ())}
    params |= {key: None for key in ("sharding", "out_sharding") if key in params}
    result = eqn.primitive.bind(*args, **params)
    return result if eqn.primitive.multiple_results else [result]
