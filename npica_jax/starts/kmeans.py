"""Weighted k-means with greedy k-means++ seeding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..runtime.linalg import TINY, project
from ..runtime.rows import Rows
from ..state import State
from .base import Task

TRIALS = 3  # candidates for each seed
_PASSES = 100  # enough to converge on all but the flattest data


class _Seeds(NamedTuple):
    centroids: Float[Array, "m r"]
    nearest: Float[Array, " n"]  # each row's squared distance from them


class _Pass(NamedTuple):
    centroids: Float[Array, "m r"]
    moved: Bool[Array, ""]
    n_iter: Int[Array, ""]


def start(task: Task) -> State:
    """The paper's start: Steps 2-4 on a k-means partition of the raw columns."""
    centre, dtype = task.survey.centre, task.rows.X.dtype
    draws = jax.random.uniform(task.key, (task.m, TRIALS), "float32").astype(dtype)
    raw = jnp.eye(len(centre), dtype=dtype) / task.survey.columns.scale.max()
    centroids = kmeans(draws, task.sample, raw, centre, _PASSES)
    return task.from_memberships(
        task.rows.map(lambda x, _: assign(centroids, project(raw, centre, x)))
    )


def kmeans(
    draws: Float[Array, "m trials"],
    rows: Rows,
    metric: Float[Array, "r r"],
    centre: Float[Array, " r"],
    passes: int,
) -> Float[Array, "m r"]:
    """Centroids in the coordinates `metric @ (x - centre)`.

    `draws` are uniform random numbers. The rows are taken all at once, not in blocks.
    """
    z, w = project(metric, centre, rows.X.T), rows.weights
    m = len(draws)

    def seed(j: Int[Array, ""], so_far: _Seeds) -> _Seeds:
        centroids, nearest = so_far
        trials = project(metric, centre, rows.pick(w * jnp.where(j == 0, 1, nearest), draws[j]).T).T
        distances = jnp.minimum(nearest[None], ((z[None] - trials[..., None]) ** 2).sum(1))
        best = jnp.where(j == 0, 0, rows.total(distances @ w).argmin())
        return _Seeds(centroids.at[j].set(trials[best]), distances[best])

    def lloyd(last: _Pass) -> _Pass:
        members = assign(last.centroids, z) * w[None]
        sizes, totals = rows.total((members.sum(1)[:, None], members @ z.T))
        centroids = jnp.where(sizes > 0, totals / jnp.maximum(sizes, TINY), last.centroids)
        return _Pass(centroids, (centroids != last.centroids).any(), last.n_iter + 1)

    none = _Seeds(jnp.zeros((m, len(z)), z.dtype), jnp.full_like(w, jnp.inf))
    first = _Pass(lax.fori_loop(0, m, seed, none).centroids, jnp.bool_(True), jnp.int32(0))
    return lax.while_loop(lambda last: last.moved & (last.n_iter < passes), lloyd, first).centroids


def assign(centroids: Float[Array, "m r"], z: Float[Array, "r k"]) -> Float[Array, "m k"]:
    """One-hot memberships."""
    nearest = ((centroids**2).sum(1)[:, None] - 2 * centroids @ z).argmin(0)
    return jax.nn.one_hot(nearest, len(centroids), dtype=z.dtype, axis=0)
