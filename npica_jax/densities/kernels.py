"""The paper's kernel estimate on the grid, and the smoothing operators S_h and N_h."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..component import Component
from ..runtime.linalg import project, whole_batch
from . import bandwidths, grid

# Keeps logs finite, and moves the objective by far less than its rounding error.
NEGLIGIBLE_SHARE = 1e-20
NARROWEST = 0.6  # in cells: a narrower bell would fall between the nodes
_BINNING_VARIANCE = 1 / 6  # in squared cells: what linear binning has already added
_LARGEST_EXPONENT = 70  # bells end here, before float32 turns to slow subnormal numbers

# Applies S_h to tables (r, G), or its adjoint if the second argument is true.
Smoother = Callable[[Float[Array, "r G"], bool], Float[Array, "r G"]]


def binned(c: Component) -> tuple[Component, Float[Array, ""]]:
    """The component with its sources binned, and the summed fall in log density past the grid."""
    to_grid = c.to_grid
    bin_rows = whole_batch(functools.partial(grid.bin_rows, size=c.config.grid_size))
    bins, drop = c.rows.sum(
        lambda x, w, p: bin_rows(project(to_grid, c.centre, x), w * p), c.memberships
    )
    return c._replace(bins=bins), drop


def bells(size: int, width: Any, pull: Any, xp: Any, dtype: Any) -> tuple[Any, Any]:
    """Bells (G, G), row g centred on `pull` times node g, and their integrals (G,)."""
    v, gap, area = (xp.asarray(f(size), dtype) for f in (grid.nodes, grid.spacing, grid.quadrature))
    variance = xp.maximum(width**2 - (pull * gap) ** 2 * _BINNING_VARIANCE, (NARROWEST * gap) ** 2)
    exponent = (v[None] - pull * v[:, None]) ** 2 * (0.5 / variance)[:, None]
    heights = xp.exp(-xp.minimum(exponent, _LARGEST_EXPONENT))
    heights = xp.where(exponent < _LARGEST_EXPONENT, heights, 0)
    return heights, heights @ area


def heavy_tailed(size: int, dtype: Any) -> Float[Array, " G"]:
    """Student's t density with three degrees of freedom and unit variance, at the nodes."""
    density = (1 + grid.nodes(size) ** 2) ** -2
    return jnp.asarray(density / (density @ grid.quadrature(size)), dtype)


def smoother(widths: Float[Array, "*r"], size: int) -> Smoother:
    """S_h for each source's width in grid units, or for a scalar that all share."""
    area = jnp.asarray(grid.quadrature(size), widths.dtype)

    def apply(kernel: tuple, tables: Float[Array, "... G"], adjoint: bool) -> Float[Array, "... G"]:
        # Scaling the tables, not the G x G matrix, saves two passes over it.
        matrix, integrals = kernel
        before, after = (
            a.reshape((1,) * (tables.ndim - 1) + (size,)) for a in (1 / integrals, area)
        )
        return (
            (tables * after) @ matrix.T * before if adjoint else (tables * before) @ matrix * after
        )

    build = functools.partial(bells, size, pull=1, xp=jnp, dtype=widths.dtype)
    if widths.ndim == 0:
        return functools.partial(apply, build(widths))
    return lambda tables, adjoint: lax.map(
        lambda each: apply(build(each[0]), each[1], adjoint), (widths, tables)
    )


def smoother_of(c: Component) -> Smoother:
    return smoother(bandwidths.shared_width(c.bandwidths / c.scale, c.config), c.config.grid_size)


def log_smoothed(log_density: Float[Array, "r G"], smooth: Smoother) -> Float[Array, "r G"]:
    """log N_h q at the nodes."""
    area = jnp.asarray(grid.quadrature(log_density.shape[-1]), log_density.dtype)
    return smooth(log_density - jnp.log(jnp.exp(log_density) @ area)[:, None], True)


def log_estimate(
    bins: Float[Array, "r G"], smooth: Smoother, heavy_rows: float = 0
) -> Float[Array, "r G"]:
    """The kernel estimate at the nodes, which is also Proposition 1's minimiser.

    `heavy_rows` rows' worth of a heavy-tailed density is mixed in.
    """
    size, dtype = bins.shape[-1], bins.dtype
    area = jnp.asarray(grid.quadrature(size), dtype)
    mass = bins.sum(1, keepdims=True)
    share = jnp.maximum(heavy_rows / (mass + heavy_rows), NEGLIGIBLE_SHARE)
    plain = smooth(bins / mass, False) / area[None]
    return jnp.log((1 - share) * plain + share * heavy_tailed(size, dtype)[None])


def information(log_density: Float[Array, "r G"]) -> Float[Array, " r"]:
    """Each density's Fisher information for its location."""
    area = jnp.asarray(grid.quadrature(log_density.shape[-1]), log_density.dtype)
    return (jnp.exp(log_density) * grid.slopes(log_density) ** 2) @ area


def estimate(c: Component) -> Component:
    """Step 4 as published."""
    return c._replace(log_density=grid.normalised(log_estimate(c.bins, smoother_of(c))))
