"""Fewer sources than columns: finding a subspace, and converting rows and states to it and back.

It is that of the principal components, which are found without forming an r x r matrix.

Columns keep the weight that their units give them, within the two limits below. The price is that
the Gaussian residual fits worse when r is far above n and the columns' spreads differ much. Three
equal outliers in a column do not dominate its variance, and so count as a rare cluster.
"""

import dataclasses
import math
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..algorithm.whitening import outlier_limit
from ..runtime import loops
from ..runtime.compiling import compiled, on_rows
from ..runtime.linalg import FARTHEST, TINY, eigh, largest_is_negative, log_det, project, qr, svd
from ..runtime.loops import choose
from ..runtime.rows import Rows
from ..state import State, Subspace
from .column_stats import OUTLYING_ROWS, within_range

# Columns are scaled down to at most this many times the median standard deviation, or the one in
# the smallest unit would fill the subspace. Standardising them all would inflate those that are
# nearly constant. The limit grows with r / n, as the principal components of noise do.
_WIDEST_COLUMN = 2
# A column whose range is this many times below the median range is taken to be in other units.
_OTHER_UNITS = 10
_SPARE_AXES, _PASSES = 10, 7  # the usual choices for subspace iteration
_OUTLIER_ROUNDS = 2  # the second round finds an outlier that a larger one hid
_CONSTANT = 8  # a column whose range is within this many rounding errors is constant
_RESOLUTION = 3e-5  # a standard deviation below this share of the first axis's is rounding error
# If the rows lie in the subspace exactly, the residual's standard deviation is set to this share of
# the median column's. Such rows do not show how near new ones will be, and a row that has merely
# been rounded should not be an outlier.
_UNSEEN_NOISE = 0.01

Inner = Annotated[State, "with square matrices, and no subspace"]


class _Axes(NamedTuple):
    centre: Float[Array, " r"]
    units: Float[Array, " r"]
    axes: Float[Array, "r k"]
    deviations: Float[Array, " k"]
    rest: Float[Array, ""]  # the rows' summed squared distances from the subspace
    n_rows: Float[Array, ""]


@on_rows()
def principal(rows: Rows, *, k: int) -> Subspace:
    """The subspace of the first k principal components. It involves no randomness."""
    centre, units, axes, deviations, rest, n = _robust_axes(_without_outliers(rows), k)
    r = len(centre)
    noise = jnp.sqrt(rest / jnp.maximum(n - k - 1, 1) / (r - k))
    noise = jnp.where(noise > _RESOLUTION, noise, _UNSEEN_NOISE)
    # An axis beyond the rank of the rows holds only rounding error, which would be taken for a
    # source. Adding the first coordinate to it makes it a redundant column, which the fit then sets
    # aside like any other.
    eye = jnp.eye(k, dtype=n.dtype)
    shear = jnp.outer(deviations < _RESOLUTION * deviations[0], eye[0])
    projection, basis = (eye + shear) @ axes.T / units[None], units[:, None] * axes @ (eye - shear)
    found = Subspace(centre, projection, basis, noise * units)

    # Invalid traced input must still give a finite state.
    first = jnp.eye(k, r, dtype=n.dtype)
    blank = Subspace(jnp.zeros_like(centre), first, first.T, jnp.ones_like(centre))
    return choose(jnp.stack([jnp.isfinite(a).all() for a in found]).all(), found, blank)


def _scaled(
    x: Float[Array, "r b"], centre: Float[Array, " r"], units: Float[Array, " r"]
) -> Float[Array, "r b"]:
    return jnp.clip((x - centre[:, None]) / units[:, None], -FARTHEST, FARTHEST)


def _robust_axes(rows: Rows, k: int) -> _Axes:
    """The principal axes, found again without any row that dominates the residual variance."""

    def again(last: tuple) -> tuple:
        _, w, _, rounds = last
        kept = rows.reweighted(w)
        centre, units, _ = _units(kept)
        axes, deviations = _principal_axes(kept, centre, units, k)

        def off_the_axes(x: Float[Array, "r b"], _: Float[Array, " b"]) -> Float[Array, " b"]:
            z = _scaled(x, centre, units)
            return ((z - axes @ (axes.T @ z)) ** 2).sum(0)

        squares, n = kept.map(off_the_axes), kept.mass()
        mean = kept.mean(squares)
        far = jnp.where(squares > outlier_limit(kept.mass()) * mean, w, 0)
        found = _Axes(centre, units, axes, deviations, mean * n, n)
        return found, w - far, rows.total(far.sum()) > 0, rounds + 1

    r = rows.X.shape[1]
    blank = _Axes(*(jnp.zeros(shape, rows.X.dtype) for shape in (r, r, (r, k), k, (), ())))
    first = blank, rows.weights, jnp.bool_(True), 0
    return loops.while_loop(lambda last: last[2] & (last[3] <= _OUTLIER_ROUNDS), again, first)[0]


def _units(rows: Rows) -> tuple[Float[Array, " r"], Float[Array, " r"], Float[Array, " r"]]:
    """Each column's mean, its divisor, and its standard deviation.

    For most columns the divisor is the median of the standard deviations.
    """
    middle, radius, n, total, variance = within_range(rows)
    varies = radius > _CONSTANT * jnp.finfo(radius.dtype).eps * jnp.abs(middle)
    centre = middle + radius * jnp.where(varies, total / n, 0)
    deviations = jnp.where(varies, radius * jnp.sqrt(jnp.maximum(variance, TINY)), 0)
    typical, usual_radius = jnp.nanmedian(
        jnp.where(varies[None], jnp.stack([deviations, radius]), jnp.nan), 1
    )
    lifts = jnp.where(varies & (_OTHER_UNITS * radius < usual_radius), radius / usual_radius, 1)
    widest = _WIDEST_COLUMN * jnp.sqrt(1 + jnp.sqrt(varies.sum(dtype=n.dtype) / n))
    return centre, jnp.maximum(typical * lifts, deviations / widest), deviations


def _without_outliers(rows: Rows) -> Rows:
    """Give no weight to a row that dominates the total variance, or that of one column."""

    def again(_: Int[Array, ""], w: Float[Array, " n"]) -> Float[Array, " n"]:
        kept = rows.reweighted(w)
        centre, units, deviations = _units(kept)

        def sizes(x: Float[Array, "r b"], _: Float[Array, " b"]) -> tuple:
            cells = _scaled(x, centre, jnp.maximum(units, deviations))
            return (_scaled(x, centre, units) ** 2).sum(0), (cells**2).max(0)

        squares, largest = kept.map(sizes)
        limit = outlier_limit(kept.mass())
        outlying = largest > limit
        outlying &= kept.mean(outlying.astype(w.dtype)) <= OUTLYING_ROWS
        return jnp.where(outlying | (squares > limit * kept.mean(squares)), 0, w)

    return rows.reweighted(loops.fori_loop(_OUTLIER_ROUNDS, again, rows.weights))


def _principal_axes(
    rows: Rows, centre: Float[Array, " r"], units: Float[Array, " r"], k: int
) -> tuple[Float[Array, "r k"], Float[Array, " k"]]:
    """The axes by subspace iteration, and the standard deviations along them up to a factor."""

    def multiply(_: Int[Array, ""], axes: Float[Array, "r l"]) -> Float[Array, "r l"]:
        def block(x: Float[Array, "r b"], w: Float[Array, " b"]) -> Float[Array, "r l"]:
            z = _scaled(x, centre, units)
            return z @ (z.T @ axes * w[:, None])

        return qr(rows.sum(block) / rows.mass())

    def scatter(x: Float[Array, "r b"], w: Float[Array, " b"]) -> Float[Array, "l l"]:
        y = axes.T @ _scaled(x, centre, units)
        return y * w[None] @ y.T

    shape = len(centre), min(k + _SPARE_AXES, len(centre))
    start = jax.random.uniform(jax.random.key(0), shape, "float32", -1, 1).astype(centre.dtype)
    axes = loops.fori_loop(_PASSES, multiply, start)
    # This goes through the correlations, since float32 would lose the covariance's small
    # eigenvalues.
    covariance = rows.sum(scatter) / rows.mass()
    sizes = jnp.sqrt(jnp.diagonal(covariance) + TINY)
    values, vectors = eigh(covariance / jnp.outer(sizes, sizes))
    turn, deviations, _ = svd(sizes[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))[None])
    # If the rows lack the rank to fill the spare axes, rounding error steers those.
    axes = _without_derivative(axes @ turn[:, :k], deviations[-1] < _RESOLUTION * deviations[0])
    return axes * jnp.where(largest_is_negative(axes, 0), -1, 1)[None], deviations[:k]


@jax.custom_jvp
def _without_derivative(array: Array, condition: Bool[Array, ""]) -> Array:
    """The array, whose derivative is NaN if the condition holds, rather than a wrong number."""
    return array


_without_derivative.defjvps(
    lambda change, _, array, condition: change * jnp.where(condition, jnp.nan, 1), None
)


@compiled
def within(state: Any) -> Inner:
    centre, projection, basis, _ = state.subspace
    means = (state.means - centre[..., None, :]) @ projection.mT
    unmixing = state.unmixing @ basis[..., None, :, :]
    return dataclasses.replace(state, means=means, unmixing=unmixing, subspace=None)


@compiled
def in_all_columns(state: Inner, subspace: Subspace) -> State:
    centre, projection, basis, _ = subspace
    means = centre[None] + state.means @ basis.T
    # The grids' origins absorb the rounding error of the means. Otherwise a large offset would
    # shift the densities.
    errors = (means - centre[None]) @ projection.T - state.means
    origin = state.densities.origin + jnp.einsum("jab,jb->ja", state.to_grid, errors)
    return dataclasses.replace(
        state,
        means=means,
        unmixing=state.unmixing @ projection[None],
        densities=state.densities._replace(origin=origin),
        subspace=subspace,
    )


def split(rows: Rows, subspace: Subspace) -> tuple[Float[Array, "n k"], Float[Array, "n 1"]]:
    """The rows' coordinates, and the log densities of their residuals. An invalid row gets NaN."""
    (centre, projection, basis, noise), (k, r) = subspace, subspace.projection.shape
    root = projection * noise[None]
    level = log_det(root @ root.T) / 2 - jnp.log(noise).sum() - (r - k) * math.log(2 * math.pi) / 2

    def block(x: Float[Array, "r b"], _: Float[Array, " b"]) -> tuple:
        y, invalid = project(projection, centre, x), jax.lax.stop_gradient(0 * x).sum(0)
        rest = jnp.clip((x - centre[:, None] - basis @ y) / noise[:, None], -FARTHEST, FARTHEST)
        return y + invalid[None], level - (rest**2).sum(0) / 2

    coordinates, left_over = rows.map(block)
    return coordinates.T, left_over[:, None]


split_rows = on_rows(row_axis=0)(split)


@compiled
def drawn(
    key: PRNGKeyArray, coordinates: Float[Array, "n k"], subspace: Subspace
) -> Float[Array, "n r"]:
    """Rows with these coordinates, and a random residual off the subspace."""
    centre, projection, basis, noise = subspace
    rest = noise[None] * jax.random.normal(key, (len(coordinates), len(noise)), noise.dtype)
    return centre[None] + rest + (coordinates - rest @ projection.T) @ basis.T
