"""Partitions of the rows for the search: making them, comparing them and voting on them.

The search sees the rows standardised, complete, and also power transformed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..algorithm import kmeans
from ..algorithm.kmeans import Task
from ..missing import filling
from ..runtime.linalg import TINY, restrict, whitener
from ..runtime.rows import Rows
from . import outliers, student
from .errors import cell_variances, largest_variances

# The spaces that k-means may run in. Standardising suits round clusters, and whitening finds long
# ones that lie side by side. Giving more weight to the columns that look clustered finds a row of
# clusters among columns of noise. The distance from the centre separates clusters that differ only
# in spread.
STANDARD, WHITE, WEIGHTED, RADIUS = range(4)
_FARTHEST = 1e3  # in standard deviations; only rows of weight zero lie further out
_NEAR_THE_CENTRE = 0.01  # added to a squared radius, to keep its log finite
_TWO_POINTS = 0.1  # a floor on unimodality; a column with less would outweigh all the others
# A column may become log(d + c), d being the distance from its short end. These are the choices of
# c, in units of the mean of d: from nearly a logarithm to nearly no change.
_SHIFTS = (0.07, 0.2, 0.7, 2.5)


class Standardised(NamedTuple):
    """Both versions of the rows hold zero in inactive columns. Gross outliers have no weight."""

    plain: Rows
    transformed: Float[Array, "n r"]
    log_jacobian: Float[Array, ""]  # the transform's, averaged over the rows
    errors: Float[Array, " r"]  # the largest standard deviation of a cell's error, by column
    variances: Float[Array, "r n"]  # the variance of each cell's error


def standardised(task: Task) -> Standardised:
    (scale, rounding, active), centre = task.stats.columns, task.stats.centre
    rows = outliers.left_out(filling.filled(task.rows), task.stats.limits)
    z = jnp.clip((rows.X - centre[None]) / scale[None], -_FARTHEST, _FARTHEST)
    plain, least = rows.with_values(jnp.where(active[None], z, 0)), rounding / scale
    if task.rows.max_missing:
        plain, fill_errors = filling.from_neighbours(plain, jnp.isnan(task.rows.X))
        least = jnp.maximum(least, fill_errors)
    in_every_cell = jnp.where(active, least**2, 0)
    variances = cell_variances(rows.X.T, task.stats)
    variances += in_every_cell[:, None]
    errors = jnp.sqrt(in_every_cell + largest_variances(task.stats))
    transformed, jacobians = power_transform(plain, errors)
    return Standardised(plain, transformed, jacobians.sum(), errors, variances)


def chosen(data: Standardised, transformed: Bool[Array, ""]) -> Rows:
    return data.plain.with_values(jnp.where(transformed, data.transformed, data.plain.X))


def kmeans_partitions(
    rows: Rows,
    active: Bool[Array, " r"],
    errors: Float[Array, " r"],
    spaces: Int[Array, " batch"],
    uniform: Float[Array, "batch m draws"],
    used: Int[Array, ""],
    passes: Int[Array, " batch"],
) -> Float[Array, "batch m n"]:
    """A batch of k-means partitions, each found in its own space.

    A column's error is counted in its scale. Otherwise most partitions would just separate the
    values of a tied column.
    """
    z, w, eye = rows.X.T, rows.weights, jnp.eye(len(active), dtype=rows.X.dtype)
    scatter = rows.total((z * w[None]) @ rows.X) / rows.mass()
    white = whitener(restrict(scatter + jnp.diag(student.RIDGE + errors**2), active)) @ z
    standard = z * jax.lax.rsqrt(1 + errors**2)[:, None]
    weighted = standard / _unimodality(rows, errors)[:, None] ** 2
    radius = eye[:, :1] * jnp.log((white**2).sum(0, keepdims=True) + _NEAR_THE_CENTRE)

    def one(space: Array, uniform: Float[Array, "m draws"], passes: Array) -> Float[Array, "m n"]:
        points = jax.lax.select_n(space, standard, white, weighted, radius)
        # With no passes, the seeds are not greedy either.
        trials = jnp.where(passes > 0, uniform[:, : kmeans.TRIALS], uniform[:, :1])
        centroids = kmeans.kmeans(trials, used, rows.with_values(points.T), passes)
        return kmeans.assign(centroids, points, rows.labels)

    return jax.vmap(one)(spaces, uniform, passes)


def _unimodality(rows: Rows, errors: Float[Array, " r"]) -> Float[Array, " r"]:
    """Kurtosis - skewness**2 - 1, which is 0 for two points, 0.8 if uniform and 2 if Gaussian.

    Each column is first smoothed by twice its error, which joins up its tied values.
    """
    z = rows.X.T
    powers = jnp.stack([z**2, z**3, z**4])
    second, third, fourth = rows.total(powers @ rows.weights) / rows.mass()
    variance = second + 4 * errors**2 + student.RIDGE
    excess = (fourth - 3 * second**2 - third**2 / variance) / variance**2
    return jnp.maximum(2 + excess, _TWO_POINTS)


class Transformed(NamedTuple):
    columns: Float[Array, "n r"]  # standardised
    log_jacobians: Float[Array, " r"]  # their means over the rows


def power_transform(rows: Rows, errors: Float[Array, " r"]) -> Transformed:
    """Transform each standardised column to be as Gaussian as possible, or leave it alone.

    That removes skewness, and elliptical components then often fit far better. The result depends
    on neither the column's units nor its origin.
    """
    z, shares = rows.X, rows.weights / rows.mass()

    def mean(values: Float[Array, "... n r"]) -> Float[Array, "... r"]:
        return rows.total(shares @ values)

    z = jnp.where(mean(z**3)[None] < 0, -z, z)
    end = rows.least(jnp.where(shares[:, None] > 0, z, jnp.inf))
    # The mean of z is zero, so that of d is -end. Adding the errors stops the log from stretching
    # tied values away from the others.
    shifts = jnp.outer(jnp.asarray(_SHIFTS, z.dtype), jnp.abs(end)) + errors[None]
    logs = jnp.log(jnp.maximum(z - end[None], 0)[None] + shifts[:, None] + TINY)
    centres = mean(logs)
    spreads = jnp.sqrt(mean((logs - centres[:, None]) ** 2) + TINY)
    gains = jnp.where(end[None] < 0, -jnp.log(spreads) - centres, 0)
    best = jnp.arange(len(_SHIFTS))[:, None] == gains.argmax(0)[None]
    chosen = jnp.where(best[:, None], (logs - centres[:, None]) / spreads[:, None], 0).sum(0)
    gain = jnp.maximum(gains.max(0), 0)
    return Transformed(jnp.where(gain[None] > 0, chosen, z), gain)


# Comparing partitions.


def _classes(labels: Int[Array, "each n"], m: int, like: Array) -> Float[Array, "each m n"]:
    return jax.nn.one_hot(labels, m, dtype=like.dtype, axis=1)


def crossed(
    rows: Rows, labels: Int[Array, "a n"], others: Int[Array, "b n"], m: int
) -> Float[Array, "a m b m"]:
    """The contingency table, by weight, of each partition in `labels` with each in `others`."""
    ours, theirs = (_classes(each, m, rows.weights) for each in (labels, others))
    return rows.total(jnp.einsum("ajn,bkn->ajbk", ours * rows.weights[None, None], theirs))


def adjusted_rand(tables: Float[Array, "a m b m"]) -> Float[Array, "a b"]:
    """The adjusted Rand indices of tables from `crossed`. Partitions of one class each agree."""
    n = tables[0, :, 0].sum()

    def together(counts: Array, axes: tuple[int, ...]) -> Array:
        return (counts / n * (counts - 1) / (n - 1)).sum(axes)

    both = together(tables, (1, 3))
    a, b = together(tables[:, :, 0].sum(2), (1,))[:, None], together(tables[0].sum(0), (1,))[None]
    possible = (a + b) / 2 - a * b
    return jnp.where(possible > jnp.finfo(n.dtype).eps, (both - a * b) / possible, 1)


class Voters(NamedTuple):
    """The partitions that vote on how to assign the rows to a reference partition's classes."""

    labels: Int[Array, "voters n"]
    tables: Float[Array, "m voters m"]  # their contingency tables with the reference
    shares: Float[Array, " voters"]  # how much each counts


def vote(voters: Voters) -> Float[Array, "m n"]:
    """Responsibilities for the reference's classes.

    Each voter shares a row out as the reference shares out the voter's class of that row.
    """
    others, tables, shares = voters
    ballots = shares[None, :, None] * tables / (tables.sum(0, keepdims=True) + TINY)
    votes = jnp.einsum("jbk,bkn->jn", ballots, _classes(others, len(tables), shares))
    return votes / (votes.sum(0, keepdims=True) + TINY)
