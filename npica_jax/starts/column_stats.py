"""What is measured of the columns before a fit: scales, rounding, redundancy and point masses."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..constants import POINT_MASS_ERROR, POINT_MASSES
from ..inputs.column_moments import within_range
from ..runtime import control
from ..runtime.linalg import TINY, project
from ..runtime.loops import choose
from ..runtime.rows import Rows
from ..state import Columns, Limits, PointMasses
from . import outliers, ties

# A column is redundant if others determine it to this share of its standard deviation.
_RESOLUTION = 1e-4
_LEAST_ERROR = 1e-6  # in standard deviations; about what float32 resolves
_CONSTANT_SCALE = 1e-15  # a constant column's scale at most, so that any other value is far out
_ROBUST_ROUNDS = 3  # the last round finds outliers that a larger one hid
_COVARIANCE_ERROR = 100  # one pass cannot tell this many rounding errors from zero


class ColumnStats(NamedTuple):
    columns: Columns
    centre: Float[Array, " r"]
    whitener: Float[Array, "r r"]  # an inactive column's row gives its residual on the active ones
    n_rows: Float[Array, ""]
    point_masses: PointMasses
    limits: Limits


# Takes the rows, and whether they will be unmixed. Only then can a column be redundant.
Describe = Callable[[Rows, bool], ColumnStats]


class _Moments(NamedTuple):
    centre: Float[Array, " r"]
    scale: Float[Array, " r"]


class _Regression(NamedTuple):
    residuals: Float[Array, "r r"]  # as combinations of standardised columns
    covariance: Float[Array, "r r"]  # of the residuals
    active: Bool[Array, " r"]


def as_given(rows: Rows, unmixed: bool) -> ColumnStats:
    """Take every column to be exact, and none to be redundant."""
    found = _describe(rows, _moments(rows), unmixed)
    return found._replace(
        columns=found.columns._replace(active=jnp.ones_like(found.columns.active))
    )


def with_rounding(rows: Rows, unmixed: bool) -> ColumnStats:
    """Measure each column's rounding, and set redundant ones aside."""
    found = _describe(rows, _moments(rows), unmixed)
    return _with_errors(found, ties.rounding(rows, found.columns.scale))


def robust(rows: Rows, unmixed: bool) -> ColumnStats:
    """Like `with_rounding`, but leave out gross outliers, and also find point masses."""
    sample, n = ties.sketch(rows), rows.mass()
    codes = outliers.of_codes(rows, sample)

    def refine(_: Int[Array, ""], last: tuple[_Moments, Limits]) -> tuple[_Moments, Limits]:
        moments = _moments(outliers.left_out(rows, last[1]))
        return moments, outliers.narrowed(codes, *moments, n)

    moments, limits = control.fori_loop(_ROBUST_ROUNDS, refine, (_Moments(*codes[:2]), codes))
    rows = outliers.left_out(rows, limits)
    found = _describe(rows, moments, unmixed)
    found = found._replace(limits=outliers.only_in(limits, found.columns.active))
    return _with_point_masses(found, ties.of(rows, sample, found.columns.scale))


def _describe(rows: Rows, moments: _Moments, unmixed: bool) -> ColumnStats:
    varies, n = moments.scale > 0, rows.mass()
    resolved = jnp.clip(jnp.finfo(n.dtype).eps * abs(moments.centre), TINY, _CONSTANT_SCALE)
    constant = jnp.where(moments.centre == 0, _CONSTANT_SCALE, resolved)
    scale = jnp.where(varies, moments.scale, constant)
    whitener, active = jnp.diag(1 / scale), varies
    if unmixed:
        # With fewer rows than columns, all columns look redundant without being so.
        whitener, active = choose(
            n > varies.sum(dtype=scale.dtype) + 1,
            _decorrelate(rows, moments.centre, scale, varies),
            (whitener, active),
        )
    columns = Columns(scale, jnp.zeros_like(scale), active)
    return ColumnStats(
        columns, moments.centre, whitener, n, no_point_masses(scale), outliers.none(scale)
    )


def no_point_masses(scale: Float[Array, " r"]) -> PointMasses:
    none = jnp.zeros((POINT_MASSES, len(scale)), scale.dtype)
    return PointMasses(none, none)


def _with_errors(found: ColumnStats, errors: Float[Array, " r"]) -> ColumnStats:
    rounding = jnp.maximum(errors, _LEAST_ERROR * found.columns.scale)
    return found._replace(columns=found.columns._replace(rounding=rounding))


def _with_point_masses(found: ColumnStats, tied: ties.Ties) -> ColumnStats:
    """Record the point masses, and the error of a cell on each.

    No error exceeds its column's spread given the other columns, or it would hide a relation
    between them. If a column has one more point mass than a state can record, the whole column gets
    that one's error.

    The whole column also gets a share of its largest error, which widens the kernels. Otherwise a
    source that lies along it would have a spike, and the component with the sharpest spike would
    draw in the others' rows. Rows that are tied in every column favour no direction, so their share
    does not count.
    """
    scale, _, active = found.columns
    precision = (jnp.where(active[:, None], found.whitener * scale[None], 0) ** 2).sum(0)
    errors = jnp.minimum(POINT_MASS_ERROR * tied.shares, lax.rsqrt(precision)[None])
    share = tied.shares.max(0) - tied.shares.max(0).min(initial=1, where=active)
    whole = jnp.maximum(errors[-1], share * errors.max(0))
    found = _with_errors(found, jnp.maximum(tied.rounding, whole * scale))
    beyond = errors[:-1] ** 2 - (found.columns.rounding / scale)[None] ** 2
    variances = jnp.where(active[None] & (beyond > 0), beyond, 0)
    # Any other value is just a cell of some row, which a saved model must not give away.
    values = jnp.where(variances > 0, tied.values[:-1], 0)
    return found._replace(point_masses=PointMasses(values, variances))


def _moments(rows: Rows) -> _Moments:
    middle, radius, n, total, variance = within_range(rows)
    variance = jnp.maximum(variance, jnp.finfo(variance.dtype).eps)
    return _Moments(middle + radius * (total / n), radius * jnp.sqrt(variance))


def _decorrelate(
    rows: Rows, centre: Float[Array, " r"], scale: Float[Array, " r"], varies: Bool[Array, " r"]
) -> tuple[Float[Array, "r r"], Bool[Array, " r"]]:
    """Regress each column on those before it. A column that leaves no residual is inactive.

    This is done twice, since a covariance matrix resolves only the square root of the float
    precision.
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
