"""The rows as the default's start sees them: standardised, complete, and also power transformed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..e_step import point_masses
from ..runtime.linalg import TINY, restrict, whitener
from ..runtime.rows import Rows
from . import Task, hot_deck, kmeans, student
from .survey import without_outliers

# The spaces that k-means may run in. Standardising suits round clusters, and whitening finds long
# ones side by side. Stressing the columns that look clustered finds a row of clusters among columns
# of noise. The distance from the centre parts clusters that differ only in spread.
STANDARD, WHITE, STRESSED, RADIUS = range(4)
_FARTHEST = 1e3  # deviations: only rows of no weight lie further out
_NEAR_THE_CENTRE = 0.01  # squared deviations: keeps the log of a radius finite
_TWO_POINTS = 0.1  # of unimodality: a column with less would drown all the others
# A column may become log(d + c), d being the distance from its short end. These are the choices of
# c, in units of the mean of d: from nearly a logarithm to nearly no change.
_SHIFTS = (0.07, 0.2, 0.7, 2.5)


class Views(NamedTuple):
    """Both hold zero in inactive columns. Gross outliers weigh nothing."""

    plain: Rows
    transformed: Float[Array, "n r"]
    log_jacobian: Float[Array, ""]  # from one to the other, per row
    errors: Float[Array, " r"]  # the largest deviation that a cell's error has in each column
    variances: Float[Array, "r n"]  # of each cell's own error


def of(task: Task) -> Views:
    (scale, rounding, active), centre = task.survey.columns, task.survey.centre
    rows = without_outliers(hot_deck.filled(task.rows), centre, scale)
    z = jnp.clip((rows.X - centre[None]) / scale[None], -_FARTHEST, _FARTHEST)
    plain, least = rows.with_values(jnp.where(active[None], z, 0)), rounding / scale
    if task.rows.gaps:
        plain, blur = hot_deck.from_neighbours(plain, jnp.isnan(task.rows.X))
        least = jnp.maximum(least, blur)
    masses, in_every_cell = task.survey.point_masses, jnp.where(active, least**2, 0)
    variances = point_masses.variances(rows.X.T, masses, task.survey.columns)
    variances += in_every_cell[:, None]
    errors = jnp.sqrt(in_every_cell + masses.variances.max(0))
    transformed, jacobians = power_transform(plain, errors)
    return Views(plain, transformed, jacobians.sum(), errors, variances)


def chosen(views: Views, transformed: Bool[Array, ""]) -> Rows:
    return views.plain.with_values(jnp.where(transformed, views.transformed, views.plain.X))


def partitions(
    rows: Rows,
    active: Bool[Array, " r"],
    errors: Float[Array, " r"],
    spaces: Int[Array, " lanes"],
    uniform: Float[Array, "lanes m draws"],
    used: Int[Array, ""],
    passes: Int[Array, " lanes"],
) -> Float[Array, "lanes m n"]:
    """k-means in each lane, in its own space.

    A column's error counts in its scale, or most lanes would part the values of a tied one.
    """
    z, w, eye = rows.X.T, rows.weights, jnp.eye(len(active), dtype=rows.X.dtype)
    scatter = rows.total((z * w[None]) @ rows.X) / rows.mass()
    white = whitener(restrict(scatter + jnp.diag(student.RIDGE + errors**2), active)) @ z
    standard = z * jax.lax.rsqrt(1 + errors**2)[:, None]
    stressed = standard / _unimodality(rows, errors)[:, None] ** 2
    radius = eye[:, :1] * jnp.log((white**2).sum(0, keepdims=True) + _NEAR_THE_CENTRE)

    def lane(space: Array, uniform: Float[Array, "m draws"], passes: Array) -> Float[Array, "m n"]:
        view = jax.lax.select_n(space, standard, white, stressed, radius)
        # With no passes, the seeds are not greedy either.
        trials = jnp.where(passes > 0, uniform[:, : kmeans.TRIALS], uniform[:, :1])
        centroids = kmeans.kmeans(trials, used, rows.with_values(view.T), passes)
        return kmeans.assign(centroids, view, rows.labels)

    return jax.vmap(lane)(spaces, uniform, passes)


def _unimodality(rows: Rows, errors: Float[Array, " r"]) -> Float[Array, " r"]:
    """Kurtosis - skewness**2 - 1: zero for two points, 0.8 if flat and 2 for a Gaussian.

    Each column is blurred by twice its error, which fills the gaps between tied values.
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
    """Transform each standardised column as best suits a Gaussian, which may be not at all.

    That takes out skew, and ellipsoids then often fit far better. The result depends on
    neither the column's units nor its origin.
    """
    z, shares = rows.X, rows.weights / rows.mass()

    def mean(values: Float[Array, "... n r"]) -> Float[Array, "... r"]:
        return rows.total(shares @ values)

    z = jnp.where(mean(z**3)[None] < 0, -z, z)
    end = rows.least(jnp.where(shares[:, None] > 0, z, jnp.inf))
    # The mean of z is zero, so that of d is -end. The errors keep a point mass closed.
    shifts = jnp.outer(jnp.asarray(_SHIFTS, z.dtype), jnp.abs(end)) + errors[None]
    logs = jnp.log(jnp.maximum(z - end[None], 0)[None] + shifts[:, None] + TINY)
    centres = mean(logs)
    spreads = jnp.sqrt(mean((logs - centres[:, None]) ** 2) + TINY)
    gains = jnp.where(end[None] < 0, -jnp.log(spreads) - centres, 0)
    best = jnp.arange(len(_SHIFTS))[:, None] == gains.argmax(0)[None]
    chosen = jnp.where(best[:, None], (logs - centres[:, None]) / spreads[:, None], 0).sum(0)
    gain = jnp.maximum(gains.max(0), 0)
    return Transformed(jnp.where(gain[None] > 0, chosen, z), gain)
