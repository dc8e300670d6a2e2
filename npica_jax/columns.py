"""A survey of the columns before fitting: their scales, rounding, redundancy and gross outliers."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .config import Config
from .rows import Rows
from .state import Columns, choose
from .whitening import project

# Variation below this share of a column's standard deviation counts as none.
RESOLUTION = 1e-4


class Survey(NamedTuple):
    columns: Columns
    centre: Array  # (r,)
    whitener: Array  # (r, r) an inactive column's row gives its residual on the active ones


def survey(rows: Rows, config: Config) -> Survey:
    covariance = config._recipe.covariance
    centre, scale = _standardise(rows, rounds=3 if covariance == "shrunk" else 1)
    varies = scale > 0
    scale = jnp.where(varies, scale, 1)
    if covariance == "shrunk":
        rows = without_outliers(rows, centre, jnp.where(varies, scale, jnp.inf))
    whitener, active = jnp.diag(1 / scale), varies
    if config.ica != "none":
        # With fewer rows than columns, all columns look redundant without being so.
        enough = rows.total(rows.weights.sum()) > varies.sum(dtype=scale.dtype) + 1
        whitener, active = choose(
            enough, _decorrelate(rows, centre, scale, varies), (whitener, active)
        )
    if covariance == "sample":
        return Survey(
            Columns(scale, jnp.zeros_like(scale), jnp.ones_like(active)), centre, whitener
        )
    floor = jnp.hypot(_rounding_step(rows, centre) / 12**0.5, RESOLUTION * scale)
    return Survey(Columns(scale, floor, active), centre, whitener)


def without_outliers(rows: Rows, centre: Array, scale: Array) -> Rows:
    """Give no weight to a row that would account for 40% of some column's variance on its own.

    No group of three rows can do that, so a small, distant cluster is safe.
    """
    n = rows.total(rows.weights.sum())
    limit = jnp.sqrt(jnp.maximum(0.4 * n, 25))
    near = (jnp.abs(rows.X - centre[None]) <= limit * scale[None]).all(1)
    return dataclasses.replace(rows, weights=jnp.where(near, rows.weights, 0))


def _extremes(rows: Rows, above: Array, below: Array) -> tuple[Array, Array]:
    """In each column, the least value over `above` and the greatest under `below`."""
    X, counts = rows.X, rows.weights[:, None] > 0
    return (
        rows.least(jnp.where(counts & (above[None] < X), X, jnp.inf)),
        -rows.least(jnp.where(counts & (below[None] > X), -X, jnp.inf)),
    )


def _standardise(rows: Rows, rounds: int) -> tuple[Array, Array]:
    """Column means and standard deviations; each round after the first leaves out outliers."""
    infinite = jnp.full_like(rows.X[0], jnp.inf)

    def refine(_: Array, estimate: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = without_outliers(rows, *estimate)
        low, high = _extremes(kept, -infinite, infinite)
        # Measured within the range, neither an offset nor extreme units can spoil the squares.
        middle, radius = low / 2 + high / 2, high / 2 - low / 2
        unit = jnp.where(radius > 0, radius, 1)

        def powers(x: Array, w: Array) -> tuple[Array, Array, Array]:
            z = jnp.clip((x - middle[:, None]) / unit[:, None], -2, 2)
            return w.sum(), z @ w, (z * z) @ w

        n, first, second = kept.sum(powers)
        variance = jnp.maximum(second / n - (first / n) ** 2, jnp.finfo(n.dtype).eps)
        return middle + radius * first / n, radius * jnp.sqrt(variance)

    return lax.fori_loop(0, rounds, refine, (jnp.zeros_like(infinite), infinite))


def _decorrelate(rows: Rows, centre: Array, scale: Array, varies: Array) -> tuple[Array, Array]:
    """Regress each column on those before it; one that leaves no residual is inactive.

    Done twice, since a covariance matrix resolves only the square root of the float precision.
    """
    r, eps = len(centre), jnp.finfo(centre.dtype).eps
    noise = jnp.where(varies, 0.5 * eps * centre / scale, 0) ** 2
    index = jnp.arange(r)

    def sweep(round_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        def products(x: Array, w: Array) -> tuple[Array, Array, Array]:
            z = project(carry[0] / scale[None], centre, x)
            return w.sum(), z @ w, (z * w[None]) @ z.T

        n, first, second = rows.sum(products)
        least = jnp.where(round_ == 0, 100 * eps, 0) + RESOLUTION**2

        def eliminate(k: Array, inner: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            residuals, covariance, active = inner
            keep = varies[k] & (covariance[k, k] > least + residuals[k] ** 2 @ noise)
            slope = jnp.where(keep & (index > k), covariance[k] / covariance[k, k], 0)
            return (
                residuals - jnp.outer(slope, residuals[k]),
                covariance - jnp.outer(slope, covariance[k]),
                active.at[k].set(keep),
            )

        covariance = second / n - jnp.outer(first, first) / n**2
        return lax.fori_loop(0, r, eliminate, (carry[0], covariance, varies))

    eye = jnp.eye(r, dtype=centre.dtype)
    residuals, covariance, active = lax.fori_loop(0, 2, sweep, (eye, eye, varies))
    spread = jnp.sqrt(jnp.where(active, jnp.diagonal(covariance), 1))
    return residuals / spread[:, None] / scale[None], active


def _rounding_step(rows: Rows, centre: Array) -> Array:
    """The least gap among the eight distinct values around each column's mean.

    That is 1 for counts and next to 0 for continuous values, and needs no sort.
    """

    def walk(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        upper, lower, step = carry
        above, below = _extremes(rows, upper, lower)
        gap = jnp.where(i == 0, above - below, jnp.fmin(above - upper, lower - below))
        return above, below, jnp.fmin(step, gap)

    step = lax.fori_loop(0, 4, walk, (centre, centre, jnp.full_like(centre, jnp.inf)))[2]
    return jnp.where(jnp.isfinite(step), step, 0)
