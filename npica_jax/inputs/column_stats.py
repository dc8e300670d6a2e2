"""What is measured of the columns before a fit, and the blank state that knows only that."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..algorithm import grid
from ..algorithm.kernels import pooled
from ..config import Config, has_fixed_bandwidth, unmixes
from ..runtime import loops
from ..runtime.linalg import TINY, project
from ..runtime.loops import choose
from ..runtime.rows import Rows
from ..state import (
    POINT_MASSES,
    Columns,
    ColumnStats,
    Densities,
    Limits,
    Penalty,
    PointMasses,
    Solver,
    State,
    Status,
)

# Cells that are gross outliers in their columns count as errors if they occur in at most this share
# of the rows. If they are more common they belong to the data, as with sparse counts.
OUTLYING_ROWS = 0.1
# A column is redundant if others determine it to this share of its standard deviation.
_RESOLUTION = 1e-4
_CONSTANT_SCALE = 1e-15  # a constant column's scale at most, so that any other value is far out
_COVARIANCE_ERROR = 100  # one pass cannot tell this many rounding errors from zero
_ROUNDING = 8  # centres that differ by no more than this many rounding errors are equal
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


# Takes the rows, and whether they will be unmixed. Only then can a column be redundant.
Describe = Callable[[Rows, bool], ColumnStats]


class Moments(NamedTuple):
    centre: Float[Array, " r"]
    scale: Float[Array, " r"]


class _Regression(NamedTuple):
    residuals: Float[Array, "r r"]  # as combinations of standardised columns
    covariance: Float[Array, "r r"]  # of the residuals
    active: Bool[Array, " r"]


def as_given(rows: Rows, unmixed: bool) -> ColumnStats:
    """Take every column to be exact, and none to be redundant."""
    found = described(rows, moments(rows), unmixed)
    return found._replace(
        columns=found.columns._replace(active=jnp.ones_like(found.columns.active))
    )


def described(rows: Rows, moments: Moments, unmixed: bool) -> ColumnStats:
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
    return exact(columns, moments.centre, whitener, n)


def exact(
    columns: Columns, centre: Float[Array, " r"], whitener: Float[Array, "r r"], n: Float[Array, ""]
) -> ColumnStats:
    """The statistics of columns that have no point masses and no limits."""
    none = jnp.zeros((POINT_MASSES, len(centre)), centre.dtype)
    return ColumnStats(columns, centre, whitener, n, PointMasses(none, none), no_limits(centre))


def moments(rows: Rows) -> Moments:
    middle, radius, n, total, variance = within_range(rows)
    variance = jnp.maximum(variance, jnp.finfo(variance.dtype).eps)
    return Moments(middle + radius * (total / n), radius * jnp.sqrt(variance))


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
        return loops.fori_loop(r, eliminate, _Regression(last.residuals, covariance, varies))

    eye = jnp.eye(r, dtype=centre.dtype)
    residuals, covariance, active = loops.fori_loop(2, sweep, _Regression(eye, eye, varies))
    # A row that breaks an inactive column's relation must lie far out.
    spread = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), _RESOLUTION**2 + residuals**2 @ noise))
    return residuals / spread[:, None] / scale[None], active


class WithinRange(NamedTuple):
    """The moments of z = (x - middle) / radius, whose squares no offset or unit can spoil."""

    middle: Float[Array, " r"]
    radius: Float[Array, " r"]  # half the column's range
    n_rows: Float[Array, ""]
    total: Float[Array, " r"]  # the weighted sum of z
    variance: Float[Array, " r"]  # of z; rounding may leave it slightly negative


def within_range(rows: Rows) -> WithinRange:
    low, high = rows.ranges()
    middle, radius = low / 2 + high / 2, high / 2 - low / 2
    unit = jnp.where(radius > 0, radius, 1)

    def powers(x: Float[Array, "r k"], w: Float[Array, " k"]) -> tuple:
        z = jnp.clip((x - middle[:, None]) / unit[:, None], -2, 2)  # for rows of weight zero
        return w.sum(), z @ w, (z * z) @ w

    n, first, second = rows.sum(powers)
    return WithinRange(middle, radius, n, first, second / n - (first / n) ** 2)


def no_limits(like: Float[Array, "*r"]) -> Limits:
    largest = jnp.full_like(like, jnp.finfo(like.dtype).max)
    return Limits(-largest, largest, jnp.zeros_like(like))


def blank_state(m: int, used: Int[Array, ""], stats: ColumnStats, config: Config) -> State:
    """m copies of one Gaussian for all the data. Only the first `used` have any weight."""
    stats = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, jnp.ones_like(a)), stats)
    stats = stats if config.blocks is None else _pooled(stats, config)
    r, dtype = len(stats.centre), stats.centre.dtype
    zero, ones, eye = jnp.zeros((), dtype), jnp.ones(r, dtype), jnp.eye(r, dtype=dtype)
    unmixing, scale = (stats.whitener, ones) if unmixes(config) else (eye, stats.columns.scale)
    gaussian = -0.5 * grid.nodes(config.grid_size) ** 2 - _LOG_ROOT_TWO_PI
    tables = _repeat(jnp.asarray(gaussian, dtype), r)
    return State(
        config=config,
        weights=(jnp.arange(m) < used).astype(dtype) / used.astype(dtype),
        means=_repeat(stats.centre, m),
        unmixing=_repeat(unmixing, m),
        bandwidths=_repeat(ones, m),
        status=jnp.int32(Status.RUNNING),
        densities=Densities(*_repeat((tables, jnp.zeros_like(ones), scale), m)),
        columns=stats.columns,
        n_rows=stats.n_rows,
        solver=Solver(
            step_size=jnp.ones(m, dtype),
            penalty=_repeat(Penalty(zero, eye, zero, zero, eye), m),
            last_objective=zero,
            agreement=zero + 1,
            rule_taken=zero,
            density_taken=zero,
            bandwidth=zero + (config.bandwidth if has_fixed_bandwidth(config) else 0),
            point_masses=stats.point_masses,
            limits=stats.limits,
        ),
    )


def _pooled(stats: ColumnStats, config: Config) -> ColumnStats:
    """One centre and scale for the columns of a block."""
    centre, (scale, rounding, active) = pooled(stats.centre, config), stats.columns
    offsets = jnp.abs(stats.centre - centre)
    scale, rounding = (pooled(a, config) for a in (jnp.hypot(scale, offsets), rounding))
    varies = active | (offsets > _ROUNDING * jnp.finfo(offsets.dtype).eps * jnp.abs(centre))
    active = pooled(varies.astype(scale.dtype), config) > 0
    values, variances = stats.point_masses
    masses = PointMasses(values, variances * (stats.columns.scale / scale)[None] ** 2)
    return stats._replace(
        centre=centre, columns=Columns(scale, rounding, active), point_masses=masses
    )


def _repeat(tree: Any, count: int) -> Any:
    """Stack `count` copies of every leaf."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), tree)
