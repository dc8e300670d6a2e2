"""Invariant coordinate selection: the covariance against the scatter of fourth moments.

For whitened rows z, the eigenvectors of E[|z|**2 z z'] are the sources, provided that their
kurtoses differ. It takes one pass over the rows and does not iterate.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..component import Component
from ..densities.grid import REACH
from ..runtime.linalg import eigh, project, restrict, squared_lengths


def unmix(c: Component) -> Component:
    """Sources in order of falling kurtosis."""
    active = c.columns.active

    def scatter(
        x: Float[Array, "r k"], w: Float[Array, " k"], p: Float[Array, " k"]
    ) -> Float[Array, "r r"]:
        z = jnp.clip(project(c.unmixing, c.mean, x), -REACH, REACH)  # lest fourth powers overflow
        return (z * (w * p / c.mass * squared_lengths(z, active))[None]) @ z.T

    # Columns that were set aside get the lowest eigenvalues, and keep their own places.
    _, vectors = eigh(restrict(c.rows.sum(scatter, c.memberships), active, -1))
    rotation = restrict(vectors.T[-jnp.cumsum(active, dtype=jnp.int32)], active)
    # Each source takes the sign of the earlier one that it most resembles.
    signs = jnp.where(rotation.max(1) < -rotation.min(1), -1, 1).astype(rotation.dtype)
    return c._replace(unmixing=(signs[:, None] * rotation) @ c.unmixing)
