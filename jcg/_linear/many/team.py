"""Systems that are solved as the members of one named `jax.vmap`.

Each member is a whole solve, with its own check, status and derivative. What makes them
a team is their method, which builds one Krylov space for all. That space is the same in
every member, so JAX keeps one copy of it.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jcg._core import recurrence
from jcg._core.batching.loops import when
from jcg._core.differentiation.policy import Policy, run
from jcg._core.differentiation.rules import Rules
from jcg._core.recurrence import Control, Line, Move, Operators, State
from jcg._core.results.failure import Outcome
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.method import Iterate, Method, Restart
from jcg._linear.request import Request
from jcg._linear.system import Problem

TEAM = "jcg.team"
T = TypeVar("T")


def gathered(tree: T) -> T:
    """What each member has, along a new first axis. No other vmap may be nearer.

    `lax.all_gather` over a vmap fails inside a `shard_map`, and under explicit axes.
    """
    lax.axis_index(TEAM)  # Its effect keeps the team from being cut into tiles.
    size = lax.axis_size(TEAM)
    gather = custom_vmap(lambda x: lax.broadcast(x, (size,)))
    gather.def_vmap(lambda size, batched, x: (x, False))
    return jax.tree.map(gather, tree)


def place_in_team(own: Array) -> Array:
    """The index of the member that has `own`, or zero if all have the same."""
    place = custom_vmap(lambda _: jnp.int32(0))
    place.def_vmap(lambda size, batched, _: (jnp.arange(size, dtype="int32"), True))
    return place(own)


def solve_as_team(
    request: Request,
    pose: Callable[[Any, Any], Problem],
    shared: Any,
    own: Any,
    rules: Rules | None = None,
    is_one: bool = False,
) -> tuple[Vector, Outcome]:
    """Solve `pose(shared, member)` for each member along the first axis of `own`.

    Any `rules` have that axis too, and replace those of the request. If the team
    `is_one` solve, its members have agreed on the outcome, which is returned once.
    """
    solver = request.solver_for((shared, own, rules))
    axis = TEAM, len(jax.tree.leaves(own)[0])

    def solve(policy: Policy, _: Any, limits: Rules) -> tuple[Vector, Outcome]:
        policy = dataclasses.replace(policy, axes=(*policy.axes, axis))

        def member(own: Any, rules: Rules | None) -> tuple[Vector, Outcome]:
            return solver(policy, pose(shared, own), rules or limits)

        x, outcome = jax.vmap(member, axis_name=TEAM)(own, rules)
        return x, jax.tree.map(lambda leaf: leaf[0], outcome) if is_one else outcome

    problem, limits = (shared, own), rules or request.rules
    return run(solve, request.policy, problem, limits, request.settings.axis)


class Update(NamedTuple):
    """A member's next step in the team's Krylov space.

    Attributes:
        space: That space, one product larger.
        r: The member's residual, as the space has it.
        is_sound: Whether the space is fit to go on with. It is the same for all.
    """

    space: Any
    r: Vector
    line: Line
    is_sound: Array


class _Member(NamedTuple):
    cg: State
    space: Any
    together: Array


class SharedKrylov(Method):
    """CG whose lines come from a shared space, for as long as that is sound.

    After that each member goes on alone, by the standard recurrence. So whatever is
    wrong with A or M is diagnosed as `cg` would diagnose it, member by member.
    """

    @abc.abstractmethod
    def open(self, operators: Operators, restart: Restart) -> tuple[Any, Array]:
        """The space before the first step, and whether this cycle can use it."""

    @abc.abstractmethod
    def next_direction(
        self, operators: Operators, space: Any, cg: State, live: Array
    ) -> Update:
        """Extend the space. Nothing is asked of a member that is not `live`."""

    def prepare(self, operators: Operators, like: Vector) -> tuple[Method, Array]:
        return self, jnp.bool_(True)

    def start(self, operators: Operators, restart: Restart) -> _Member:
        space, usable = self.open(operators, restart)
        together = gathered(restart.kept & usable).all()
        return _Member(recurrence.start(restart.r, restart.rr), space, together)

    def step(
        self, operators: Operators, state: _Member, control: Control
    ) -> tuple[_Member, Move]:
        (cg, space, together), live = state, control.is_running
        nowhere = Line(cg.d, cg.d, cg.rho, cg.rr, cg.rr, cg.r)
        idle = Update(space, cg.r, nowhere, together)
        update = when(
            together, lambda: self.next_direction(operators, space, cg, live), idle
        )
        # A step that looks across the members also keeps their batch from shrinking.
        stays = gathered(update.is_sound).all()

        cg = cg.restarted(together & ~stays)
        line = when(
            ~stays,
            lambda: recurrence.next_direction(operators, cg, control),
            update.line,
        )
        cg = cg._replace(r=vec.where(stays & live, update.r, cg.r))
        status = recurrence.diagnose(cg.rr, line, control)
        cg, move = recurrence.advance(operators, cg, line, status)
        return _Member(cg, update.space, stays), move

    def read(self, state: _Member) -> Iterate:
        return Iterate(state.cg.x, state.cg.rr, state.cg.r, state.together)
