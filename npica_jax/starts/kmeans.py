"""Weighted k-means with greedy k-means++ seeding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..runtime.linalg import FARTHEST, TINY, project
from ..runtime.rows import Rows
from .base import Task

TRIALS = 3  # candidates for each seed
_PASSES = 100  # enough to converge on all but the flattest data


class _Seeds(NamedTuple):
    centroids: Float[Array, "m r"]
    gaps: Float[Array, " n"]  # each row's squared distance from them


class _Pass(NamedTuple):
    centroids: Float[Array, "m r"]
    moved: Bool[Array, ""]
    n_iter: Int[Array, ""]


def start(task: Task) -> Float[Array, "m n"]:
    """The paper's start: a k-means partition of the raw columns."""
    centre, dtype = task.survey.centre, task.rows.X.dtype
    draws = jax.random.uniform(task.key, (task.m, TRIALS), "float32").astype(dtype)
    raw = jnp.eye(len(centre), dtype=dtype) / task.survey.columns.scale.max()
    view = task.sample.with_values(project(raw, centre, task.sample.X.T).T)
    centroids = kmeans(draws, task.used, view, _PASSES)
    memberships = task.rows.map(lambda x, _: assign(centroids, project(raw, centre, x)))
    return memberships


def kmeans(
    draws: Float[Array, "m trials"], used: Int[Array, ""], rows: Rows, passes: int
) -> Float[Array, "m r"]:
    """Centroids, of which all but `used` lie out of reach. `draws` are uniform random numbers."""
    z, w = rows.X.T, rows.weights
    m = len(draws)

    def seed(j: Int[Array, ""], so_far: _Seeds) -> _Seeds:
        centroids, gaps = so_far
        trials = rows.pick(w * jnp.where(j == 0, 1, gaps), draws[j])
        distances = jnp.minimum(gaps[None], ((z[None] - trials[..., None]) ** 2).sum(1))
        best = jnp.where(j == 0, 0, rows.total(distances @ w).argmin())
        return _Seeds(centroids.at[j].set(trials[best]), distances[best])

    def lloyd(last: _Pass) -> _Pass:
        members = assign(last.centroids, z) * w[None]
        sizes, totals = rows.total((members.sum(1)[:, None], members @ z.T))
        centroids = jnp.where(sizes > 0, totals / jnp.maximum(sizes, TINY), last.centroids)
        return _Pass(centroids, (centroids != last.centroids).any(), last.n_iter + 1)

    none = _Seeds(jnp.full((m, len(z)), FARTHEST, z.dtype), jnp.full_like(w, jnp.inf))
    first = _Pass(
        lax.fori_loop(jnp.int32(0), used, seed, none).centroids, jnp.bool_(True), jnp.int32(0)
    )
    return lax.while_loop(lambda last: last.moved & (last.n_iter < passes), lloyd, first).centroids


def assign(centroids: Float[Array, "m r"], z: Float[Array, "r k"]) -> Float[Array, "m k"]:
    """One-hot memberships."""
    nearest = ((centroids**2).sum(1)[:, None] - 2 * centroids @ z).argmin(0)
    return jax.nn.one_hot(nearest, len(centroids), dtype=z.dtype, axis=0)
