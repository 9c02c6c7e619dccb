"""The block BFGS update."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jcg._core.batching.preparation import set_up
from jcg._core.operators.kinds import packed
from jcg._core.vectors import blocks
from jcg._core.vectors.blocks import Block, Conjugate, as_columns
from jcg._core.vectors.space import Space, from_row, to_row
from jcg._core.vectors.vec import Vector
from jcg.precond._base import as_pytree
from jcg.precond._checks import checked, wide


class Remembering(eqx.Module):
    """M, updated by a conjugate basis whose rows list the entries of a vector."""

    basis: Conjugate
    M: Any
    gain: Array

    def __call__(self, r: Any) -> Any:
        space = Space.of(r, "r")
        vector, n = space.pack(r, "r"), self.basis.W[0].shape[1]
        if space.size != n:
            raise ValueError(
                f"The remembered directions have {n} entries, but the vector has "
                f"{space.size}. Give D one column for each direction."
            )

        def M(v: Vector) -> Vector:
            z = packed(self.M, "M", space)(from_row(space.groups, v[0], vector))
            return [to_row(space.groups, z)]

        row = to_row(space.groups, vector)
        basis = jax.tree.map(lambda x: x.astype(jnp.result_type(x, row)), self.basis)
        (z,) = basis.update(None if self.M is None else M, [row], 1.0)
        return space.unpack(from_row(space.groups, self.gain * z, vector))


def remember(D: Any, AD: Any, M: Any = None) -> Remembering:
    """Update M so that it inverts A exactly on the directions D: M⁺ A D = D.

    With Π = D (D'AD)⁻¹ D', the result is Π + (I - ΠA) M (I - AΠ), which is symmetric
    positive definite. The eigenvalues that it moves go to 1, so scale M to put the
    rest of the spectrum of M A near there. Dependent directions are dropped.

    Args:
        D: The directions as the columns of an (n, k) matrix, or as a pytree like b with
            a last axis of length k. A vector of shape (n,) is one direction.
        AD: Their products with A, in the same form.
        M: The preconditioner to update, in any form. The identity by default.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> A, D = jnp.diag(jnp.array([100.0, 1, 1])), jnp.eye(3, 1)
        >>> print(jcg.cg(A, jnp.ones(3), M=jcg.precond.remember(D, A @ D)).steps)
        1

    Reference:
        Gratton, Sartenaer and Tshimanga, SIAM J. Optim. 21 (2011), 912-935.
    """
    D, AD = as_columns(D, "D"), as_columns(AD, "AD")
    shapes = [[leaf.shape for leaf in jax.tree.leaves(x)] for x in (D, AD)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"D and AD must have the same shapes; got {shapes[0]} and {shapes[1]}."
        )
    W, AW = _as_rows(D), _as_rows(AD)
    if len(W) > W.shape[1]:
        raise ValueError(
            f"D holds {len(W)} directions of {W.shape[1]} entries, more than can be "
            "independent. Give D one column for each direction."
        )
    basis, valid = _conjugate([W], [AW])
    message = "D'AD must be positive definite. A is not, or AD is not A times D."
    if M is not None:
        like = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[:-1], leaf.dtype), D)
        M = M if isinstance(M, eqx.Module) else as_pytree(M, "M", like)
    return Remembering(basis, M, checked(valid, jnp.ones((), W.real.dtype), message))


def _as_rows(columns: Any) -> Array:
    leaves = jax.tree.leaves(columns)
    return wide(jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in leaves]).T)


@set_up
def _conjugate(W: Block, AW: Block) -> tuple[Conjugate, Array]:
    G = blocks.gram(W, AW)
    C = blocks.orthonormaliser(G)
    return Conjugate(W, AW).times(C), blocks.unexplained(G, C)[1]
