"""A survey of the columns before fitting: their scales, rounding, redundancy and gross outliers."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..constants import OUTLIER_DISTANCE, OUTLIER_SHARE, POINT_MASS_BLUR, POINT_MASSES
from ..runtime import control
from ..runtime.linalg import project
from ..runtime.loops import choose
from ..runtime.rows import Rows
from ..state import Columns, PointMasses
from . import hot_deck, ties

# A column is redundant if others determine it to this share of its standard deviation.
_RESOLUTION = 1e-4
_LEAST_ERROR = 1e-6  # of a column's standard deviation: near what float32 resolves
_CONSTANT_SCALE = 1e-15  # of a constant column: so small that any other value is far out
# Of a column's deviation. Gaps hide an exact relation from the survey, so this must keep a
# component from collapsing onto it.
_HIDDEN_ERROR = 1e-3
_ROBUST_ROUNDS = 3  # the last finds outliers that a larger one hid
_COVARIANCE_ERROR = 100  # in rounding errors: what a single pass cannot tell from zero


class Survey(NamedTuple):
    columns: Columns
    centre: Float[Array, " r"]
    whitener: Float[Array, "r r"]  # an inactive column's row gives its residual on the active ones
    n_rows: Float[Array, ""]
    point_masses: PointMasses


# From the rows, and whether they will be unmixed: only then can a column be redundant.
Surveyor = Callable[[Rows, bool], Survey]


class _Moments(NamedTuple):
    centre: Float[Array, " r"]
    scale: Float[Array, " r"]


class _Regression(NamedTuple):
    residuals: Float[Array, "r r"]  # as combinations of standardised columns
    covariance: Float[Array, "r r"]  # of the residuals
    active: Bool[Array, " r"]


def of(rows: Rows, surveyor: Surveyor, unmixed: bool) -> Survey:
    """A preset's survey, of rows that may have gaps."""
    found = surveyor(hot_deck.filled(rows), unmixed)
    if not rows.gaps or not unmixed:
        return found
    scale, rounding, _ = found.columns
    hidden = rows.total(jnp.where(jnp.isnan(rows.X).any(1), rows.weights, 0).sum()) > 0
    least = jnp.where(hidden & (rounding > 0), _HIDDEN_ERROR * scale, 0)
    return found._replace(columns=found.columns._replace(rounding=jnp.maximum(rounding, least)))


def as_given(rows: Rows, unmixed: bool) -> Survey:
    """Every column is taken as exact, and as needed."""
    found = _describe(rows, _standardise(rows, 1), unmixed)
    return found._replace(
        columns=found.columns._replace(active=jnp.ones_like(found.columns.active))
    )


def with_rounding(rows: Rows, unmixed: bool) -> Survey:
    """Measure each column's rounding, and set redundant ones aside."""
    found = _describe(rows, _standardise(rows, 1), unmixed)
    return _with_errors(found, ties.of(rows, found.columns.scale).rounding)


def robust(rows: Rows, unmixed: bool) -> Survey:
    """`with_rounding`, but leaving gross outliers out, and finding point masses."""
    moments = _standardise(rows, _ROBUST_ROUNDS)
    rows = without_outliers(rows, *moments)
    found = _describe(rows, moments, unmixed)
    return _with_point_masses(found, ties.of(rows, found.columns.scale))


def without_outliers(rows: Rows, centre: Float[Array, " r"], scale: Float[Array, " r"]) -> Rows:
    """Give no weight to gross outliers. A small, distant cluster is safe."""
    n = rows.mass()
    limit = jnp.sqrt(jnp.maximum(OUTLIER_SHARE * n, OUTLIER_DISTANCE**2))
    reach = jnp.where(scale > _CONSTANT_SCALE, limit * scale, jnp.inf)
    near = (jnp.abs(rows.X - centre[None]) <= reach[None]).all(1)
    return rows.reweighted(jnp.where(near, rows.weights, 0))


def _describe(rows: Rows, moments: _Moments, unmixed: bool) -> Survey:
    varies, n = moments.scale > 0, rows.mass()
    scale = jnp.where(varies, moments.scale, _CONSTANT_SCALE)
    whitener, active = jnp.diag(1 / scale), varies
    if unmixed:
        # With fewer rows than columns, all columns look redundant without being so.
        whitener, active = choose(
            n > varies.sum(dtype=scale.dtype) + 1,
            _decorrelate(rows, moments.centre, scale, varies),
            (whitener, active),
        )
    columns = Columns(scale, jnp.zeros_like(scale), active)
    return Survey(columns, moments.centre, whitener, n, no_point_masses(scale))


def no_point_masses(scale: Float[Array, " r"]) -> PointMasses:
    none = jnp.zeros((POINT_MASSES, len(scale)), scale.dtype)
    return PointMasses(none, none)


def _with_errors(found: Survey, errors: Float[Array, " r"]) -> Survey:
    rounding = jnp.maximum(errors, _LEAST_ERROR * found.columns.scale)
    return found._replace(columns=found.columns._replace(rounding=rounding))


def _with_point_masses(found: Survey, tied: ties.Ties) -> Survey:
    """No error is wider than its column's spread given the others, or it would hide a relation.

    One point mass more than a state can list is covered by an error in the whole column.
    """
    scale, _, active = found.columns
    precision = (jnp.where(active[:, None], found.whitener * scale[None], 0) ** 2).sum(0)
    errors = jnp.minimum(POINT_MASS_BLUR * tied.shares, lax.rsqrt(precision)[None])
    found = _with_errors(found, jnp.maximum(tied.rounding, errors[-1] * scale))
    beyond = errors[:-1] ** 2 - (found.columns.rounding / scale)[None] ** 2
    variances = jnp.where(active[None] & (beyond > 0), beyond, 0)
    return found._replace(point_masses=PointMasses(tied.values[:-1], variances))


def _standardise(rows: Rows, rounds: int) -> _Moments:
    """Column means and standard deviations; each round after the first leaves out outliers."""
    infinite = jnp.full_like(rows.X[0], jnp.inf)

    def refine(_: Int[Array, ""], estimate: _Moments) -> _Moments:
        kept = without_outliers(rows, *estimate)
        low, high = kept.ranges()
        # Measured within the range, neither an offset nor extreme units can spoil the squares.
        middle, radius = low / 2 + high / 2, high / 2 - low / 2
        unit = jnp.where(radius > 0, radius, 1)

        def powers(x: Float[Array, "r k"], w: Float[Array, " k"]) -> tuple:
            z = jnp.clip((x - middle[:, None]) / unit[:, None], -2, 2)
            return w.sum(), z @ w, (z * z) @ w

        n, first, second = kept.sum(powers)
        variance = jnp.maximum(second / n - (first / n) ** 2, jnp.finfo(n.dtype).eps)
        return _Moments(middle + radius * first / n, radius * jnp.sqrt(variance))

    return control.fori_loop(rounds, refine, _Moments(jnp.zeros_like(infinite), infinite))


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
        least = jnp.where(round_ == 0, _COVARIANCE_ERROR * eps, 0) + _RESOLUTION**2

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
        return control.fori_loop(r, eliminate, _Regression(last.residuals, covariance, varies))

    eye = jnp.eye(r, dtype=centre.dtype)
    residuals, covariance, active = control.fori_loop(2, sweep, _Regression(eye, eye, varies))
    # A row that breaks an inactive column's relation must lie far out.
    spread = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), _RESOLUTION**2 + residuals**2 @ noise))
    return residuals / spread[:, None] / scale[None], active
