"""What a linear method is to the loop that runs it.

A method is a recurrence for A x = r from x = 0. It owns its state, which may be any
pytree of arrays. The loop gives it a residual near 1, decides when it stops, checks
what it returns, and runs it again on what is left. Each such run is a *pass*.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from jcg._core.recurrence import Control, Move, Operators
from jcg._core.results.status import Cause
from jcg._core.vectors.vec import Vector


class Restart(NamedTuple):
    """The start of a pass: the residual r of the iterate x so far.

    Attributes:
        unit: The true residual is `unit * r`, and the correction is in that unit too.
        kept: What the last pass kept, or else what `prepare` gave.
        image: What the system made of x as it measured it.
        aim: The relative error in x to reach, for a method that estimates it.
    """

    r: Vector
    rr: Array
    x: Vector
    unit: Array
    kept: Any
    image: Any = None
    aim: Any = None


class Iterate(NamedTuple):
    """What the loop reads from a state.

    Attributes:
        x, rr: The correction so far, and the squared norm of its residual.
        r: That residual. It is needed if the moves have a `Line`. Without it, rows in
            small units are heeded only between passes.
        kept: Whatever is to outlast the pass.
        is_short, is_done: For a method that knows more than `rr` says: whether to go on
            although that is small enough, and whether to stop although it is not.
        error: For a method that estimates it, the error that is left in the correction.
    """

    x: Vector
    rr: Array
    r: Any = None
    kept: Any = None
    is_short: Any = None
    is_done: Any = None
    error: Any = None


class Traits(NamedTuple):
    """How a method differs from most.

    Attributes:
        period: The number of steps after which it makes a `thick_restart`.
        keeps_guess: Whether x0 is part of the problem, and so is never dropped.
        takes_any_M: Whether M may be unsymmetric, or not linear.
        infers_curvature: Whether d'Ad comes from a recurrence, which relies on M.
        only_improves: Whether every step improves x, however its residual grows.
        estimates_error: Whether it knows the error better than its residual shows it,
            and so ends a pass itself if there is no tolerance.
        is_symmetric: Whether it is for a self-adjoint A. Otherwise it is given the
            transposes of A and M to solve for a cotangent.
        is_chancy: Whether its iterates wander by chance, and anew in each pass.
        failure: What to tell the user if its steps diverge or stall.
    """

    period: int | None = None
    keeps_guess: bool = False
    takes_any_M: bool = False
    infers_curvature: bool = False
    only_improves: bool = False
    estimates_error: bool = False
    is_symmetric: bool = True
    is_chancy: bool = False
    failure: Cause = Cause.DIVERGED


class Method(eqx.Module):
    """A recurrence. The first three operations are all that most methods need."""

    @abc.abstractmethod
    def start(self, operators: Operators, restart: Restart) -> Any:
        """The state before the first step of a pass."""

    @abc.abstractmethod
    def step(
        self, operators: Operators, state: Any, control: Control
    ) -> tuple[Any, Move]:
        """Take a step, or give in the move's status the reason why there is none.

        If the loop has stopped, x and r must stay as they are. A move that has a
        `Line` is recorded in the history, and watched for the ways in which CG fails.
        """

    @abc.abstractmethod
    def read(self, state: Any) -> Iterate:
        """Where the state has got to."""

    @property
    def traits(self) -> Traits:
        return Traits()

    def for_derivatives(self, notes: Any) -> "Method":
        """The method for derivative solves, given any notes of the solve itself."""
        return self

    def cause(self, kept: Any) -> Array | None:
        """The `Cause` of a stagnation, if the method has kept one."""
        return None

    # The rest are for a method that learns, from an earlier solve or from its steps.

    def prepare(self, operators: Operators, like: Vector) -> tuple["Method", Any]:
        """The method ready for this A, and what it has kept before its first pass."""
        return self, None

    def guess(self, operators: Operators, r: Vector) -> Vector | None:
        """A solution of A x = r from what is known before any step."""
        return None

    def thick_restart(self, operators: Operators, state: Any) -> Any:
        """The state after a `period` of steps, or after fewer that end a pass."""
        return state

    def finish(
        self, operators: Operators, kept: Any, x: Vector, is_sound: Array
    ) -> Any:
        """Notes for the caller. Only a solve that `is_sound` is fit to learn from."""
        return None
