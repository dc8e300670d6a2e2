"""Invariant coordinate selection, from the covariance and the scatter of fourth moments.

For whitened rows z, the eigenvectors of E[|z|**2 z z'] are the directions of the sources, provided
that their kurtoses differ. This takes one pass over the rows, and does not iterate. Even so it is
hardly faster than FastICA, and it is less accurate.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..runtime.linalg import eigh, largest_is_negative, project, restrict, squared_lengths
from .e_step import Members
from .grid import REACH


def rotation(
    members: Members, mean: Float[Array, " r"], whitener: Float[Array, "r r"]
) -> Float[Array, "r r"]:
    """The rotation that puts the sources in order of decreasing kurtosis."""
    active = members.columns.active

    def scatter(
        x: Float[Array, "r k"], w: Float[Array, " k"], p: Float[Array, " k"]
    ) -> Float[Array, "r r"]:
        z = jnp.clip(project(whitener, mean, x), -REACH, REACH)  # so that fourth powers stay finite
        return (z * (w * p / members.mass * squared_lengths(z, active))[None]) @ z.T

    # Constant and redundant columns get the lowest eigenvalues, and keep their own places. Equal
    # ones would make the derivatives NaN.
    lowest = jnp.diag(jnp.where(active, 0, -1 - jnp.arange(len(mean), dtype=mean.dtype)))
    fourth = members.rows.sum(scatter, members.responsibilities)
    _, vectors = eigh(restrict(fourth, active, 0) + lowest)
    turn = restrict(vectors.T[-jnp.cumsum(active, dtype=jnp.int32)], active)
    # Each source takes the sign of the earlier one that it most resembles.
    signs = jnp.where(largest_is_negative(turn, 1), -1, 1).astype(turn.dtype)
    return signs[:, None] * turn
