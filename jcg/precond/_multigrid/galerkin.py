"""The coarse matrices P'AP on the device, from their products with a few vectors.

Columns that share no row have one colour. The product with the sum of the unit vectors
of a colour holds all their entries apart (Curtis, Powell and Reid, IMA J. Appl. Math.
13, 1974). So no table of terms is needed, and the memory is that of a few vectors.

The levels are the turns of one scan, so the program does not grow with their number.
Its loops then have traced bounds, and a derivative takes `MaskedTiles` in their place.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.differentiation.tangents import push_forward
from jcg._core.operators.sparse import SparseOperator
from jcg._core.tracing.placement import vary, varying_axes
from jcg._core.tracing.promotion import usual_promotion
from jcg.precond._multigrid.cycle import definite_inverse, smoother
from jcg.precond._multigrid.hierarchy import Stage, node_graph
from jcg.precond._multigrid.tiles import PADDING, Entries, MaskedTiles, Tiles, tiled

_COLOURS_IN_A_PASS = 16


class Refreshed(NamedTuple):
    """The diagonal of A, the values of the coarse matrices, and their smoothers."""

    diagonal: Array
    values: Array
    weights: Array
    inverse: Array | None


class _State(NamedTuple):
    """`diagonal` is of the first level, `bulk` the next and `scaling` the latest."""

    values: Array
    work: tuple[Array, Array]
    weights: Array
    diagonal: Array
    bulk: Array
    scaling: Array


class Galerkin(eqx.Module):
    """All that does not depend on the values of A. Make it with `plan`.

    Attributes:
        A: The matrix of each level, with the colour of each column for a value.
        P: The prolongator to each level, with colours for columns: P times the probes.
        R: The restriction from each level. That of the last is empty, as is its P.
        fine_slots: For the tiles of the first A, where its layout has their values.
        coarse_slots: For the packed coarse matrices, where the tiles have their values.
        dense_slots: The same for the last matrix, if it is inverted.
        order: The number that the tiles give each unknown, counting through all levels.
        sizes: Those of the levels.
        passes: How many each level takes to probe the next.
    """

    A: Tiles
    P: Tiles
    R: Tiles
    fine_slots: Array
    coarse_slots: Array
    dense_slots: Array | None
    order: Array
    sizes: tuple[int, ...] = eqx.field(static=True)
    passes: tuple[int, ...] = eqx.field(static=True)

    @usual_promotion()
    def _refreshed(self, fine: SparseOperator) -> Refreshed:
        # Heights are powers of two, so this is room for whole slabs of any matrix.
        height = max(tiles.columns.shape[2] for tiles in (self.A, self.P, self.R))
        sizes, info = self.sizes, jnp.finfo(fine.dtype)
        size = max(sizes) + -max(sizes) % height
        axes, eps = varying_axes(fine), float(info.eps)
        zeros = vary(jnp.zeros(size, info.dtype), axes)

        def level(old: _State, where: Any) -> tuple[_State, None]:
            k, start, passes = where
            # This comes first: were the old values read too, XLA would copy them.
            values, work = self._coarsened(k, passes, old.values, old.work)
            A = self.A._replace(values=values)
            diagonal = A.row_sums(k, lambda i, j, a: (i == j) * a.real, zeros)
            first, bulk = (jnp.where(k, x, diagonal) for x in (old.diagonal, old.bulk))

            def magnitudes(x: Array) -> Array:
                return A.row_sums(k, lambda _, j, a: abs(a) * _at(x, j), zeros)

            W, scaling = smoother(diagonal, bulk, magnitudes, eps)
            weights = lax.dynamic_update_slice(old.weights, W, [start])
            below = self.R.row_sums(
                k, lambda _, j, r: abs(r) ** 2 * _at(bulk, j), zeros
            )
            return _State(values, work, weights, first, below, scaling), None

        others = len(self.A.values) - len(self.fine_slots)
        values = jnp.pad(fine._at(self.fine_slots), [(0, others), (0, 0), (0, 0)])
        block = jnp.zeros((size, _COLOURS_IN_A_PASS), fine.dtype)
        weights = jnp.zeros(sum(sizes) + size, info.dtype)
        state = _State(values, (block, block), weights, zeros, zeros, zeros)
        starts = [sum(sizes[:k]) for k in range(len(sizes))]
        levels = np.c_[range(len(sizes)), starts, self.passes].astype("uint32")
        state, _ = lax.scan(level, vary(state, axes), levels)

        values, inverse = state.values.ravel(), None
        if self.dense_slots is not None:
            scaling = _at(state.scaling, self.order[-sizes[-1] :] - starts[-1])
            with jax.default_matmul_precision("highest"):
                inverse = definite_inverse(_at(values, self.dense_slots), scaling, eps)
        return Refreshed(
            _at(state.diagonal, self.order[: sizes[0]]),
            _at(values, self.coarse_slots),
            _at(state.weights, self.order),
            inverse,
        )

    def _coarsened(self, k: Array, passes: Array, values: Array, work: Any) -> Any:
        """The values with those of level k + 1 filled in."""
        lanes = _COLOURS_IN_A_PASS

        def times(x: Array) -> Callable[..., Array]:
            return lambda _, j, a: a[:, None] * _at(x, j)

        def one_pass(index: Array, state: Any) -> Any:
            (values, (u, v)), first = state, index * lanes

            def probed(_: Array, colour: Array, p: Array) -> Array:
                is_lit = (colour - first)[:, None] == np.arange(lanes, dtype="uint32")
                return jnp.where(is_lit, p[:, None], 0)

            u = self.P.row_sums(k, probed, u)
            v = self.A._replace(values=values).row_sums(k, times(u), v)
            u = self.R.row_sums(k, times(v), u)

            def read_off(rows: Array, colour: Array, old: Array) -> Array:
                lane = colour - first  # It is unsigned, and wraps round.
                return jnp.where(lane < lanes, _at(u.ravel(), rows * lanes + lane), old)

            return self.A.updated(k + 1, read_off, values), (u, v)

        if not isinstance(self.A, MaskedTiles):
            return lax.fori_loop(np.uint32(0), passes, one_pass, (values, work))

        # Reverse mode needs a loop of known length.
        @jax.checkpoint
        def if_needed(state: Any, index: Array) -> tuple[Any, None]:
            branches = one_pass, lambda _, state: state
            return lax.cond(index < passes, *branches, index, state), None

        indices = np.arange(max(self.passes), dtype="uint32")
        return lax.scan(if_needed, (values, work), indices)[0]


@jax.custom_jvp
def _differentiable(plan: Galerkin, A: SparseOperator) -> Refreshed:
    return plan._refreshed(A)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _derivative(primals: Any, tangents: Any) -> tuple[Refreshed, Refreshed]:
    """A solve's implicit derivative drops this tangent, so it is seldom compiled."""

    @jax.checkpoint
    def masked(primals: Any) -> Refreshed:
        plan, fine = primals
        A, P, R = (MaskedTiles(*tiles) for tiles in (plan.A, plan.P, plan.R))
        return dataclasses.replace(plan, A=A, P=P, R=R)._refreshed(fine)

    return _differentiable(*primals), push_forward(masked, primals, tangents)[1]


refreshed = jax.jit(_differentiable)


def plan(
    fine: SparseOperator, stages: list[Stage], sources: np.ndarray, is_direct: bool
) -> Galerkin:
    """The plan for some stages, whose matrices are `packed` with these `sources`."""
    patterns = [
        (fine.rows, fine.columns),
        *(stage.A.tocoo().coords for stage in stages),
    ]
    colours = [np.zeros(fine.shape[0], "uint32"), *map(_colours, stages)]
    sizes = tuple(map(len, colours))
    passes = *(int(c.max()) // _COLOURS_IN_A_PASS + 1 for c in colours[1:]), 0
    ranks = [_by_length(i, n) for (i, _), n in zip(patterns, sizes, strict=True)]
    squares = [
        Entries(len(rank), rank[i], rank[j], colour[j])
        for (i, j), rank, colour in zip(patterns, ranks, colours, strict=True)
    ]
    down, up = [], []
    for k, P in enumerate(stage.P.tocoo() for stage in stages):
        i, j, values = ranks[k][P.row], ranks[k + 1][P.col], P.data.astype(fine.dtype)
        up.append(Entries(sizes[k], i, colours[k + 1][P.col], values))
        down.append(Entries(sizes[k + 1], j, i, values.conj()))
    nothing = Entries(1, *np.zeros((3, 0), "uint32"))
    # An empty matrix comes last. Its tile stays zero, for `PADDING` to read.
    A, slots = tiled([*squares, nothing], [*np.add(passes, 1), 0], padding=PADDING)
    P, R = (tiled([*each, nothing], passes)[0] for each in (up, down))

    fine_slots = np.full(A.columns[: A.bounds[1]].shape, PADDING)
    fine_slots.ravel()[slots[0]] = fine._pattern.slots
    coarse_slots = np.concatenate([*slots[1:], [PADDING]]).astype("uint32")[sources]
    dense_slots = None
    if is_direct:
        dense_slots = np.full((sizes[-1], sizes[-1]), PADDING)
        dense_slots[patterns[-1]] = slots[len(stages)]
    order = np.concatenate([sum(sizes[:k]) + rank for k, rank in enumerate(ranks)])
    places = fine_slots, coarse_slots, dense_slots, order.astype("uint32")
    fields: Any = A, P, R, *places, sizes, passes
    return jax.device_put(Galerkin(*fields))


def _by_length(rows: np.ndarray, n: int) -> np.ndarray:
    """Ranks that put rows of like length in a slab, and keep neighbours close."""
    _, octave = np.frexp(np.bincount(rows, minlength=n))
    return np.argsort(np.argsort(octave, kind="stable"))


def _colours(stage: Stage) -> np.ndarray:
    """For each column of a coarse matrix, so that no row has a colour twice."""
    graph, block = node_graph(stage.A, stage.block, stage.block), stage.block
    # The search is quadratic in the length of a row, so a hub's columns are left out.
    is_hub = np.diff(graph.indptr) > np.sqrt(graph.nnz)
    is_apart = graph[is_hub].sum(0) > 0
    shared = _first_fit(graph[:, ~is_apart].tocsc())
    of_nodes = shared.max(initial=-1) + np.cumsum(is_apart)
    of_nodes[~is_apart] = shared
    return (block * of_nodes[:, None] + np.arange(block)).ravel().astype("uint32")


def _first_fit(graph: Any) -> np.ndarray:
    """Give each column of a CSC matrix the lowest colour that its rows still lack."""
    colours, in_row = [], [0] * graph.shape[0]  # A set of colours is an integer's bits.
    for start, end in itertools.pairwise(graph.indptr.tolist()):
        rows, taken = graph.indices[start:end].tolist(), 0
        for i in rows:
            taken |= in_row[i]
        lowest = ~taken & (taken + 1)
        for i in rows:
            in_row[i] |= lowest
        colours.append(lowest.bit_length() - 1)
    return np.array(colours, int)


def _at(x: Array, index: Array) -> Array:
    return x.at[index].get(mode="clip", wrap_negative_indices=False)
