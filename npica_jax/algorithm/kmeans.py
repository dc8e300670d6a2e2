"""The paper's start: weighted k-means, with greedy k-means++ seeding."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..runtime import loops
from ..runtime.linalg import FARTHEST, TINY, project
from ..runtime.rows import Rows
from ..state import ColumnStats

# Scores this close count as equal and the earlier start wins, so that rounding error does not
# choose between relabellings of one solution.
TIE = 1e-4
TRIALS = 3  # the number of rows that are tried for each seed
_PASSES = 100  # enough to converge on all but the flattest data


class Task(NamedTuple):
    """What a start is given."""

    key: PRNGKeyArray
    m: int
    used: Int[Array, ""]  # the number of components that get rows; the others are unused
    stats: ColumnStats
    rows: Rows
    sample: Any  # the `Rows` to run k-means on: all of them or a subsample, less any outliers


class Starts(NamedTuple):
    """Sets of responsibilities to start from, in order of preference."""

    responsibilities: Float[Array, "starts m n"]
    n_tried: Int[Array, ""]  # how many of them are worth trying


class _Seeds(NamedTuple):
    centroids: Float[Array, "m r"]
    distances: Float[Array, " n"]  # each row's squared distance from them


class _Pass(NamedTuple):
    centroids: Float[Array, "m r"]
    moved: Bool[Array, ""]
    n_iter: Int[Array, ""]


def start(task: Task) -> Starts:
    """A k-means partition of the raw columns."""
    centre, dtype = task.stats.centre, task.rows.X.dtype
    draws = jax.random.uniform(task.key, (task.m, TRIALS), "float32").astype(dtype)
    (scale, _, active), sample = task.stats.columns, task.sample
    raw = jnp.eye(len(centre), dtype=dtype) / jnp.where(active, scale, TINY).max()

    def centred(x: Float[Array, "r k"]) -> Float[Array, "r k"]:
        x = jnp.where(jnp.isnan(x), centre[:, None], x) if task.rows.max_missing else x
        return project(raw, centre, x)

    centroids = kmeans(draws, task.used, sample.with_values(centred(sample.X.T).T), _PASSES)
    p = task.rows.map(lambda x, _, labels: assign(centroids, centred(x), labels), task.rows.labels)
    return Starts(p[None], jnp.int32(1))


def kmeans(
    draws: Float[Array, "m trials"], used: Int[Array, ""], rows: Rows, passes: Int[Array, ""] | int
) -> Float[Array, "m r"]:
    """The centroids. Those after the first `used` lie too far away to get any rows.

    `draws` are uniform random numbers. Labelled classes are seeded first, each at the mean of a few
    of its rows.
    """
    z, w = rows.X.T, rows.weights
    m = len(draws)

    def seed(i: Int[Array, ""], so_far: _Seeds) -> _Seeds:
        centroids, closest = so_far
        j, mass = i, jnp.where(i == 0, 1, closest)
        if rows.labels is not None:
            classes = jax.nn.one_hot(rows.labels, m, dtype=w.dtype, axis=0)
            known = rows.total(classes @ w) > 0
            j = jnp.argsort(~known)[i]
            mass = jnp.where(known[j], classes[j], jnp.where(rows.labels < 0, mass, 0))
        trials = rows.pick(w * mass, draws[j])
        if rows.labels is not None:
            trials = jnp.where(known[j], trials.mean(0)[None], trials)
        distances = jnp.minimum(closest[None], ((z[None] - trials[..., None]) ** 2).sum(1))
        best = jnp.where(i == 0, 0, rows.total(distances @ w).argmin())
        return _Seeds(centroids.at[j].set(trials[best]), distances[best])

    def lloyd(last: _Pass) -> _Pass:
        members = assign(last.centroids, z, rows.labels) * w[None]
        sizes, totals = rows.total((members.sum(1)[:, None], members @ z.T))
        centroids = jnp.where(sizes > 0, totals / jnp.maximum(sizes, TINY), last.centroids)
        return _Pass(centroids, (centroids != last.centroids).any(), last.n_iter + 1)

    none = _Seeds(jnp.full((m, len(z)), FARTHEST, z.dtype), jnp.full_like(w, jnp.inf))
    first = _Pass(loops.fori_loop(used, seed, none).centroids, jnp.bool_(True), jnp.int32(0))
    return loops.while_loop(
        lambda last: last.moved & (last.n_iter < passes), lloyd, first
    ).centroids


def assign(
    centroids: Float[Array, "m r"], z: Float[Array, "r k"], labels: Int[Array, " k"] | None
) -> Float[Array, "m k"]:
    """One-hot memberships."""
    nearest = ((centroids**2).sum(1)[:, None] - 2 * centroids @ z).argmin(0)
    nearest = nearest if labels is None else jnp.where(labels < 0, nearest, labels)
    return jax.nn.one_hot(nearest, len(centroids), dtype=z.dtype, axis=0)
