"""The paper's kernel estimate and N_h, on the grid."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..component import FEWEST_OBSERVED, Component
from ..config import Config
from ..runtime.linalg import whole_batch
from . import blocks, grid
from .smoothing import SPAN, Smoother, is_deep, smoother

# Keeps logs finite, and moves the objective by far less than its rounding error.
NEGLIGIBLE_SHARE = 1e-20
# In npEM a row's own kernel can raise a density from far less than that, step by step.
_DEEP_SHARE = 1e-290
# Under the paper's rule a bell ends this many deviations of its source away. That is eight
# bandwidths for a component of one row, and past its own end for seven rows or more.
_RULE_REACH = 4.0


def binned(c: Component) -> tuple[Component, Float[Array, ""]]:
    """The component with its sources binned, and the summed fall in log density past the grid."""
    bin_rows = whole_batch(functools.partial(grid.bin_rows, size=c.config.grid_size))
    place = c.placer()

    def block(x: Float[Array, "r k"], w: Float[Array, " k"], p: Float[Array, " k"]) -> tuple:
        v, seen = place(x)
        return bin_rows(v, w * p if seen is None else seen * (w * p)[None])

    bins, drop = c.rows.sum(block, c.memberships)
    return c._replace(bins=blocks.pooled(bins, c.config)), drop


def _heavy_tailed(size: int, dtype: Any) -> Float[Array, " G"]:
    """Student's t density with three degrees of freedom and unit variance, at the nodes."""
    density = (1 + grid.nodes(size) ** 2) ** -2
    return jnp.asarray(density / (density @ grid.quadrature(size)), dtype)


def shared(widths: Float[Array, " r"], config: Config) -> Smoother:
    """S_h for the bandwidths of `bandwidths.by_rule`, in grid units.

    One kernel serves all sources, unless a fixed bandwidth meets raw columns and so they differ.
    """
    reach = _reach(config)
    return smoother(widths if reach == math.inf else widths.mean(), config.grid_size, reach)


def _reach(config: Config) -> float:
    if config.bandwidth is None:
        return _RULE_REACH
    return math.inf if config.ica == "none" else max(_RULE_REACH, SPAN * config.bandwidth)


def smoother_of(c: Component) -> Smoother:
    return shared(c.bandwidths / c.scale, c.config)


def log_smoothed(log_density: Float[Array, "r G"], smooth: Smoother) -> Float[Array, "r G"]:
    """log N_h q at the nodes."""
    area = jnp.asarray(grid.quadrature(log_density.shape[-1]), log_density.dtype)
    return smooth(log_density - jnp.log(jnp.exp(log_density) @ area)[:, None], True)


def log_estimate(
    bins: Float[Array, "r G"], smooth: Smoother, floor: float = NEGLIGIBLE_SHARE
) -> Float[Array, "r G"]:
    """The kernel estimate at the nodes, which is also Proposition 1's minimiser."""
    size, dtype = bins.shape[-1], bins.dtype
    area = jnp.asarray(grid.quadrature(size), dtype)
    plain = smooth(bins / bins.sum(1, keepdims=True), False) / area[None]
    return jnp.log(plain + floor * _heavy_tailed(size, dtype)[None])


def information(log_density: Float[Array, "r G"]) -> Float[Array, " r"]:
    """Each density's Fisher information for its location."""
    area = jnp.asarray(grid.quadrature(log_density.shape[-1]), log_density.dtype)
    return (jnp.exp(log_density) * grid.slopes(log_density) ** 2) @ area


def estimate(c: Component) -> Component:
    """Step 4 as published."""
    floor = _DEEP_SHARE if is_deep(_reach(c.config), c.bins.dtype) else NEGLIGIBLE_SHARE
    log_density = grid.normalised(log_estimate(c.bins, smoother_of(c), floor))
    if c.observed is None:
        return c._replace(log_density=log_density)
    unseen = c.observed < FEWEST_OBSERVED
    return c._replace(
        log_density=jnp.where(unseen[:, None], c.log_density, log_density),
        scale=jnp.where(unseen, 1 / jnp.diagonal(c.previous.to_grid), c.scale),
    )
