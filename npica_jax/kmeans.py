"""Weighted k-means with greedy k-means++ seeding."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .rows import Rows
from .whitening import project

TRIALS = 3  # candidates for each seed


def kmeans(draws: Array, rows: Rows, metric: Array, centre: Array, passes: int) -> Array:
    """Centroids (m, r) in the coordinates `metric @ (x - centre)`.

    `draws` (m, TRIALS) are uniform random numbers. The rows are taken all at once, not in blocks.
    """
    z, w = project(metric, centre, rows.X.T), rows.weights
    m = len(draws)

    def seed(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        centroids, nearest = carry
        trials = project(metric, centre, rows.pick(w * jnp.where(j == 0, 1, nearest), draws[j]).T).T
        distances = jnp.minimum(nearest[None], ((z[None] - trials[..., None]) ** 2).sum(1))
        best = jnp.where(j == 0, 0, rows.total(distances @ w).argmin())
        return centroids.at[j].set(trials[best]), distances[best]

    def lloyd(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centroids, _, count = carry
        members = assign(centroids, z) * w[None]
        sizes, totals = rows.total((members.sum(1)[:, None], members @ z.T))
        moved = jnp.where(sizes > 0, totals / jnp.maximum(sizes, 1e-30), centroids)
        return moved, (moved != centroids).any(), count + 1

    start = jnp.zeros((m, len(z)), z.dtype), jnp.full_like(w, jnp.inf)
    seeds = lax.fori_loop(0, m, seed, start)[0]
    carry = seeds, jnp.bool_(True), jnp.int32(0)
    return lax.while_loop(lambda c: c[1] & (c[2] < passes), lloyd, carry)[0]


def assign(centroids: Array, z: Array) -> Array:
    """One-hot memberships (m, k) of points (r, k)."""
    nearest = ((centroids**2).sum(1)[:, None] - 2 * centroids @ z).argmin(0)
    return jax.nn.one_hot(nearest, len(centroids), dtype=z.dtype, axis=0)
