"""The paper's kernel estimate and N_h, on the grid."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..component import Component, Members
from ..config import Config
from ..runtime.linalg import whole_batch
from . import blocks, grid, smoothing
from .smoothing import SPAN, Smoother, is_deep

# Keeps logs finite, and moves the objective by far less than its rounding error.
NEGLIGIBLE_SHARE = 1e-20
# In npEM a row's own kernel can raise a density from far less than that, step by step.
_DEEP_SHARE = 1e-290
# Under the paper's rule a bell ends this many deviations of its source away. That is eight
# bandwidths for a component of one row, and past its own end for seven rows or more.
_RULE_REACH = 4.0


def binned(members: Members, c: Component) -> tuple[Float[Array, "r G"], Float[Array, ""]]:
    """The sources on their grids, and the summed fall in log density past the ends."""
    bin_rows = whole_batch(functools.partial(grid.bin_rows, size=members.config.grid_size))
    bins, drop = members.sum(
        c, lambda v, w, seen: bin_rows(v, w if seen is None else seen * w[None])
    )
    return blocks.pooled(bins, members.config), drop


def _heavy_tailed(size: int, dtype: Any) -> Float[Array, " G"]:
    """Student's t density with three degrees of freedom and unit variance, at the nodes."""
    density = (1 + grid.nodes(size) ** 2) ** -2
    return jnp.asarray(density / (density @ grid.quadrature(size)), dtype)


def smoother(widths: Float[Array, " r"], config: Config) -> Smoother:
    """S_h for these bandwidths, in the units of the grids.

    One kernel serves all sources, unless a user's rule or raw columns may make them differ.
    """
    reach = _reach(config)
    return smoothing.smoother(
        widths if reach == math.inf else widths.mean(), config.grid_size, reach
    )


def _reach(config: Config) -> float:
    if config.bandwidth is None:
        return _RULE_REACH
    if callable(config.bandwidth) or config.ica == "none":
        return math.inf
    return max(_RULE_REACH, SPAN * config.bandwidth)


def log_smoothed(log_density: Float[Array, "r G"], smooth: Smoother) -> Float[Array, "r G"]:
    """log N_h q at the nodes."""
    area = jnp.asarray(grid.quadrature(log_density.shape[-1]), log_density.dtype)
    return smooth(log_density - jnp.log(jnp.exp(log_density) @ area)[:, None], True)


def estimate(
    members: Members, c: Component, bins: Float[Array, "r G"], smooth: Smoother
) -> Component:
    """Step 4: the kernel estimate at the nodes, which is also Proposition 1's minimiser."""
    size, dtype = bins.shape[-1], bins.dtype
    floor = _DEEP_SHARE if is_deep(_reach(members.config), dtype) else NEGLIGIBLE_SHARE
    area = jnp.asarray(grid.quadrature(size), dtype)
    plain = smooth(bins / bins.sum(1, keepdims=True), False) / area[None]
    logs = grid.normalised(jnp.log(plain + floor * _heavy_tailed(size, dtype)[None]))
    return c._replace(
        log_density=jnp.where(jnp.reshape(members.unseen, (-1, 1)), c.log_density, logs)
    )
