"""A survey of the columns before fitting: their scales, rounding, redundancy and gross outliers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..config import Config
from ..runtime.linalg import project
from ..runtime.rows import Rows
from ..runtime.trees import choose
from ..state import Columns

# Variation below this share of a column's standard deviation counts as none.
RESOLUTION = 1e-4
# A gross outlier accounts for this share of a column's variance on its own, which no group of
# three rows can do, and lies at least this many deviations out.
_OUTLIER_SHARE, _OUTLIER_DISTANCE = 0.4, 5
_ROBUST_ROUNDS = 3  # the second finds outliers that a larger one hid
_COVARIANCE_ERROR = 100  # in rounding errors: what a single pass cannot tell from zero
_NEIGHBOURS = 4  # distinct values on each side of the mean that show the rounding step
_UNIFORM_SPREAD = 12**-0.5  # the standard deviation of the error of rounding to whole numbers


class Survey(NamedTuple):
    columns: Columns
    centre: Float[Array, " r"]
    whitener: Float[Array, "r r"]  # an inactive column's row gives its residual on the active ones


class _Moments(NamedTuple):
    centre: Float[Array, " r"]
    scale: Float[Array, " r"]


class _Regression(NamedTuple):
    residuals: Float[Array, "r r"]  # as combinations of standardised columns
    covariance: Float[Array, "r r"]  # of the residuals
    active: Bool[Array, " r"]


class _Walk(NamedTuple):
    upper: Float[Array, " r"]
    lower: Float[Array, " r"]
    step: Float[Array, " r"]


def as_given(rows: Rows, config: Config) -> Survey:
    """Every column is taken as exact, and as needed."""
    found = _describe(rows, _standardise(rows, 1), config)
    scale, rounding, active = found.columns
    return found._replace(columns=Columns(scale, jnp.zeros_like(rounding), jnp.ones_like(active)))


def with_rounding(rows: Rows, config: Config) -> Survey:
    """Measure each column's rounding, and set redundant ones aside."""
    return _with_rounding(rows, _describe(rows, _standardise(rows, 1), config))


def robust(rows: Rows, config: Config) -> Survey:
    """`with_rounding`, leaving gross outliers out."""
    centre, scale = moments = _standardise(rows, _ROBUST_ROUNDS)
    rows = without_outliers(rows, centre, jnp.where(scale > 0, scale, jnp.inf))
    return _with_rounding(rows, _describe(rows, moments, config))


def without_outliers(rows: Rows, centre: Float[Array, " r"], scale: Float[Array, " r"]) -> Rows:
    """Give no weight to gross outliers. A small, distant cluster is safe."""
    n = rows.total(rows.weights.sum())
    limit = jnp.sqrt(jnp.maximum(_OUTLIER_SHARE * n, _OUTLIER_DISTANCE**2))
    near = (jnp.abs(rows.X - centre[None]) <= limit * scale[None]).all(1)
    return rows.reweighted(jnp.where(near, rows.weights, 0))


def _describe(rows: Rows, moments: _Moments, config: Config) -> Survey:
    varies = moments.scale > 0
    scale = jnp.where(varies, moments.scale, 1)
    whitener, active = jnp.diag(1 / scale), varies
    if config.ica != "none":
        # With fewer rows than columns, all columns look redundant without being so.
        enough = rows.total(rows.weights.sum()) > varies.sum(dtype=scale.dtype) + 1
        whitener, active = choose(
            enough, _decorrelate(rows, moments.centre, scale, varies), (whitener, active)
        )
    return Survey(Columns(scale, RESOLUTION * scale, active), moments.centre, whitener)


def _with_rounding(rows: Rows, found: Survey) -> Survey:
    error = _rounding_step(rows, found.centre) * _UNIFORM_SPREAD
    columns = found.columns._replace(rounding=jnp.hypot(error, found.columns.rounding))
    return found._replace(columns=columns)


def _extremes(
    rows: Rows, above: Float[Array, " r"], below: Float[Array, " r"]
) -> tuple[Float[Array, " r"], Float[Array, " r"]]:
    """In each column, the least value over `above` and the greatest under `below`."""
    X, counts = rows.X, rows.weights[:, None] > 0
    return (
        rows.least(jnp.where(counts & (above[None] < X), X, jnp.inf)),
        -rows.least(jnp.where(counts & (below[None] > X), -X, jnp.inf)),
    )


def _standardise(rows: Rows, rounds: int) -> _Moments:
    """Column means and standard deviations; each round after the first leaves out outliers."""
    infinite = jnp.full_like(rows.X[0], jnp.inf)

    def refine(_: Int[Array, ""], estimate: _Moments) -> _Moments:
        kept = without_outliers(rows, *estimate)
        low, high = _extremes(kept, -infinite, infinite)
        # Measured within the range, neither an offset nor extreme units can spoil the squares.
        middle, radius = low / 2 + high / 2, high / 2 - low / 2
        unit = jnp.where(radius > 0, radius, 1)

        def powers(x: Float[Array, "r k"], w: Float[Array, " k"]) -> tuple:
            z = jnp.clip((x - middle[:, None]) / unit[:, None], -2, 2)
            return w.sum(), z @ w, (z * z) @ w

        n, first, second = kept.sum(powers)
        variance = jnp.maximum(second / n - (first / n) ** 2, jnp.finfo(n.dtype).eps)
        return _Moments(middle + radius * first / n, radius * jnp.sqrt(variance))

    return lax.fori_loop(0, rounds, refine, _Moments(jnp.zeros_like(infinite), infinite))


def _decorrelate(
    rows: Rows, centre: Float[Array, " r"], scale: Float[Array, " r"], varies: Bool[Array, " r"]
) -> tuple[Float[Array, "r r"], Bool[Array, " r"]]:
    """Regress each column on those before it; one that leaves no residual is inactive.

    Done twice, since a covariance matrix resolves only the square root of the float precision.
    """
    r, eps = len(centre), jnp.finfo(centre.dtype).eps
    noise = jnp.where(varies, 0.5 * eps * centre / scale, 0) ** 2
    index = jnp.arange(r)

    def sweep(round_: Int[Array, ""], last: _Regression) -> _Regression:
        def products(x: Float[Array, "r k"], w: Float[Array, " k"]) -> tuple:
            z = project(last.residuals / scale[None], centre, x)
            return w.sum(), z @ w, (z * w[None]) @ z.T

        n, first, second = rows.sum(products)
        least = jnp.where(round_ == 0, _COVARIANCE_ERROR * eps, 0) + RESOLUTION**2

        def eliminate(k: Int[Array, ""], so_far: _Regression) -> _Regression:
            residuals, covariance, active = so_far
            keep = varies[k] & (covariance[k, k] > least + residuals[k] ** 2 @ noise)
            slope = jnp.where(keep & (index > k), covariance[k] / covariance[k, k], 0)
            return _Regression(
                residuals - jnp.outer(slope, residuals[k]),
                covariance - jnp.outer(slope, covariance[k]),
                active.at[k].set(keep),
            )

        covariance = second / n - jnp.outer(first, first) / n**2
        return lax.fori_loop(0, r, eliminate, _Regression(last.residuals, covariance, varies))

    eye = jnp.eye(r, dtype=centre.dtype)
    residuals, covariance, active = lax.fori_loop(0, 2, sweep, _Regression(eye, eye, varies))
    spread = jnp.sqrt(jnp.where(active, jnp.diagonal(covariance), 1))
    return residuals / spread[:, None] / scale[None], active


def _rounding_step(rows: Rows, centre: Float[Array, " r"]) -> Float[Array, " r"]:
    """The least gap among the distinct values around each column's mean.

    That is 1 for counts and next to 0 for continuous values, and needs no sort.
    """

    def walk(i: Int[Array, ""], last: _Walk) -> _Walk:
        above, below = _extremes(rows, last.upper, last.lower)
        gap = jnp.where(i == 0, above - below, jnp.fmin(above - last.upper, last.lower - below))
        return _Walk(above, below, jnp.fmin(last.step, gap))

    first = _Walk(centre, centre, jnp.full_like(centre, jnp.inf))
    step = lax.fori_loop(0, _NEIGHBOURS, walk, first).step
    return jnp.where(jnp.isfinite(step), step, 0)
