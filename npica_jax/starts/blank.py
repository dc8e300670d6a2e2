"""A state that knows only the columns. It stands in until there is a fit, or if that fails."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..config import Config, has_fixed_bandwidth, unmixes
from ..densities import grid, pooled
from ..state import Columns, Densities, Penalty, PointMasses, Solver, State, Status
from .column_stats import ColumnStats

_ROUNDING = 8  # centres that differ by no more than this many rounding errors are equal
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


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
