"""Finding the subspace of wide data: principal components, with no matrix r x r."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..constants import OTHER_UNITS, OUTLIER_DISTANCE, OUTLIER_SHARE, WIDEST_COLUMN, WILD_ROWS
from ..runtime import control
from ..runtime.compiling import on_rows
from ..runtime.linalg import FARTHEST, TINY, eigh, qr, svd
from ..runtime.loops import choose
from ..runtime.rows import Rows
from ..state import Subspace

_SPARE_AXES, _PASSES = 10, 7  # the usual choices for subspace iteration
_OUTLIER_ROUNDS = 2  # the second finds one that a larger one hid
_CONSTANT = 8  # in rounding errors: a column of no wider range does not vary
_RESOLUTION = 3e-5  # of the first axis's deviation: a smaller one is rounding error
# Of the median column's deviation. Rows that lie in the subspace exactly say nothing of how near
# to it others will be, and a row that has merely been rounded should not be an outlier.
_UNSEEN_NOISE = 0.01


class _Axes(NamedTuple):
    centre: Float[Array, " r"]
    units: Float[Array, " r"]
    axes: Float[Array, "r k"]
    deviations: Float[Array, " k"]
    rest: Float[Array, ""]  # the rows' summed squared distances from the subspace
    n_rows: Float[Array, ""]


@on_rows()
def subspace(rows: Rows, *, k: int) -> Subspace:
    """That of the first k principal components. The same rows always give the same."""
    centre, units, axes, deviations, rest, n = _robust_axes(_without_outliers(rows), k)
    r = len(centre)
    noise = jnp.sqrt(rest / jnp.maximum(n - k - 1, 1) / (r - k))
    noise = jnp.where(noise > _RESOLUTION, noise, _UNSEEN_NOISE)
    # An axis past the rank of the rows holds only rounding error, which would pass for a source.
    # With the first coordinate added it is a redundant column, and is set aside like any other.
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


def _outlier_limit(rows: Rows) -> Float[Array, ""]:
    """A square that is this many times the mean of them all is a gross outlier's."""
    return jnp.maximum(OUTLIER_SHARE * rows.mass(), OUTLIER_DISTANCE**2)


def _robust_axes(rows: Rows, k: int) -> _Axes:
    """Found again without any row that alone makes much of what they leave, as it tilts them."""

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
        far = jnp.where(squares > _outlier_limit(kept) * mean, w, 0)
        found = _Axes(centre, units, axes, deviations, mean * n, n)
        return found, w - far, rows.total(far.sum()) > 0, rounds + 1

    r = rows.X.shape[1]
    blank = _Axes(*(jnp.zeros(shape, rows.X.dtype) for shape in (r, r, (r, k), k, (), ())))
    first = blank, rows.weights, jnp.bool_(True), 0
    return control.while_loop(lambda last: last[2] & (last[3] <= _OUTLIER_ROUNDS), again, first)[0]


def _units(rows: Rows) -> tuple[Float[Array, " r"], Float[Array, " r"], Float[Array, " r"]]:
    """Each column's mean, what to divide it by, and its deviation.

    Most are divided by the median column's deviation.
    """
    low, high = rows.ranges()
    # Measured within the range, neither an offset nor extreme units can spoil the squares.
    middle, radius = low / 2 + high / 2, high / 2 - low / 2
    varies = radius > _CONSTANT * jnp.finfo(radius.dtype).eps * jnp.abs(middle)

    def powers(x: Float[Array, "r b"], w: Float[Array, " b"]) -> tuple:
        z = _scaled(x, middle, jnp.where(varies, radius, jnp.inf))
        return z @ w, (z * z) @ w

    first, second = (total / rows.mass() for total in rows.sum(powers))
    deviations = radius * jnp.sqrt(jnp.maximum(second - first**2, 0))
    typical, usual_radius = jnp.nanmedian(
        jnp.where(varies[None], jnp.stack([deviations, radius]), jnp.nan), 1
    )
    lifts = jnp.where(varies & (OTHER_UNITS * radius < usual_radius), radius / usual_radius, 1)
    widest = WIDEST_COLUMN * jnp.sqrt(1 + jnp.sqrt(varies.sum(dtype=first.dtype) / rows.mass()))
    return middle + radius * first, jnp.maximum(typical * lifts, deviations / widest), deviations


def _without_outliers(rows: Rows) -> Rows:
    """Give no weight to a row that alone makes much of the whole variance, or of a column's."""

    def again(_: Int[Array, ""], w: Float[Array, " n"]) -> Float[Array, " n"]:
        kept = rows.reweighted(w)
        centre, units, deviations = _units(kept)

        def sizes(x: Float[Array, "r b"], _: Float[Array, " b"]) -> tuple:
            cells = _scaled(x, centre, jnp.maximum(units, deviations))
            return (_scaled(x, centre, units) ** 2).sum(0), (cells**2).max(0)

        squares, largest = kept.map(sizes)
        limit = _outlier_limit(kept)
        wild = largest > limit
        wild &= kept.mean(wild.astype(w.dtype)) <= WILD_ROWS
        return jnp.where(wild | (squares > limit * kept.mean(squares)), 0, w)

    return rows.reweighted(control.fori_loop(_OUTLIER_ROUNDS, again, rows.weights))


def _principal_axes(
    rows: Rows, centre: Float[Array, " r"], units: Float[Array, " r"], k: int
) -> tuple[Float[Array, "r k"], Float[Array, " k"]]:
    """By subspace iteration. Also the deviations along them, up to a factor."""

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
    axes = control.fori_loop(_PASSES, multiply, start)
    # By way of the correlations, since float32 would lose the covariance's small eigenvalues.
    covariance = rows.sum(scatter) / rows.mass()
    sizes = jnp.sqrt(jnp.diagonal(covariance) + TINY)
    values, vectors = eigh(covariance / jnp.outer(sizes, sizes))
    turn, deviations, _ = svd(sizes[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))[None])
    axes = axes @ turn[:, :k]
    return axes * jnp.where(axes.max(0) < -axes.min(0), -1, 1)[None], deviations[:k]
