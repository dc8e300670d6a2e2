"""Step 4: the paper's kernel estimate and its smoother N_h, as tables of logs on the grid.

S_h is a G x G matrix whose row g is a Gaussian kernel around node g. The matrix is banded, and is
unchanged when its rows and columns are both reversed. So only the band of its first half is built,
as a few strips of equal shape, and each table is multiplied by it twice: once as it is, and once
reversed. With the whole matrix, a step of the smoothed preset takes over twice as long.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..config import Config, unmixes
from . import grid

T = TypeVar("T")
# This share of a Student's t density keeps the logs finite. It changes the objective by far less
# than its rounding error.
NEGLIGIBLE_SHARE = 1e-20
# The share that is used to match npEM, where a row's own kernel can raise a far smaller density
# step by step until it matters.
_DEEP_SHARE = 1e-290
# Under the paper's bandwidth rule, a kernel is cut off this many standard deviations of its source
# from its centre. That is eight bandwidths for a component of one row. With seven rows or more, the
# kernel has already fallen to zero.
_RULE_REACH = 4.0
NARROWEST = 0.6  # in cells; a narrower kernel would fall between the nodes
_BINNING_VARIANCE = 1 / 6  # in squared cells: what linear binning has already added
_LARGEST_EXPONENT = 70  # kernels end here, before float32 turns to slow subnormal numbers
SPAN = math.sqrt(2 * _LARGEST_EXPONENT)  # which is this many bandwidths out
_LARGEST_IN_64 = 660  # the same in float64, for kernels that are not cut off
_STRIPS = 4  # more strips would hardly make the band narrower
Table = Float[Array, "r G"]  # a value at each node, for each source of one component


class Kde(NamedTuple):
    """Kernel density estimation for the sources of one component, at its bandwidths."""

    estimate: Callable[[Table], Table]  # from the binned sources to log q
    log_smoothed: Callable[[Table], Table]  # from log q to log N_h q


def pooled(sums: T, config: Config) -> T:
    """Replace each column's entry, on the first axis of each array, by the mean over its block.

    Columns that share a density also share its grid, so pooling their sums is all that is needed.
    """
    if config.blocks is None:
        return sums
    together = np.equal.outer(config.blocks, config.blocks)
    shares = together / together.sum(1, keepdims=True)
    return jax.tree.map(lambda a: shares.astype(a.dtype) @ a, sums)


# Applies S_h to each table, or its adjoint if the second argument is true. A single table may stand
# for all the sources.
Smoother = Callable[[Float[Array, "r G"], bool], Float[Array, "r G"]]


def kde(widths: Float[Array, " r"], config: Config) -> Kde:
    """The paper's estimate, for these bandwidths in the units of the grids."""
    size, dtype, smooth = config.grid_size, widths.dtype, smoother(widths, config)
    area = jnp.asarray(grid.quadrature(size), dtype)
    floor = _DEEP_SHARE if _is_deep(_reach(config), dtype) else NEGLIGIBLE_SHARE

    def estimate(bins: Table) -> Table:
        """The kernel estimate at the nodes, which is also Proposition 1's minimiser."""
        plain = smooth(bins / bins.sum(1, keepdims=True), False) / area[None]
        return floored_logs(plain, floor)

    def log_smoothed(log_density: Table) -> Table:
        return smooth(log_density - jnp.log(jnp.exp(log_density) @ area)[:, None], True)

    return Kde(estimate, log_smoothed)


def floored_logs(densities: Table, share: float = NEGLIGIBLE_SHARE) -> Table:
    """The logs of densities at the nodes, kept finite by this share of a Student's t density."""
    size = densities.shape[-1]
    t3 = (1 + grid.nodes(size) ** 2) ** -2
    floor = share * jnp.asarray(t3 / (t3 @ grid.quadrature(size)), densities.dtype)
    return grid.normalised(jnp.log(densities + floor[None]))


def smoother(widths: Float[Array, " r"], config: Config) -> Smoother:
    """S_h for these bandwidths, in the units of the grids.

    One kernel serves all sources, unless a user's rule or raw columns may make them differ.
    """
    reach = _reach(config)
    return banded(widths if reach == math.inf else widths.mean(), config.grid_size, reach)


def _reach(config: Config) -> float:
    if config.bandwidth is None:
        return _RULE_REACH
    # A number may be traced, so its kernel spans the grid.
    return math.inf if callable(config.bandwidth) or not unmixes(config) else 2 * grid.REACH


class _Band(NamedTuple):
    rows: Int[np.ndarray, "strips height"]  # the last strip may run past the middle node
    columns: Int[np.ndarray, "strips width"]
    shares: Float[np.ndarray, "strips height"]  # the share of each row that is in the first half


def gaussian(offsets: Any, spacing: Any, width: Any, largest: int = _LARGEST_EXPONENT) -> Any:
    """The kernel's heights at `offsets` from its centre, where the nodes are `spacing` apart."""
    variance = jnp.maximum(width**2 - spacing**2 * _BINNING_VARIANCE, (NARROWEST * spacing) ** 2)
    exponent = offsets**2 * (0.5 / variance)
    heights = jnp.exp(-jnp.minimum(exponent, largest))
    return jnp.where(exponent < largest, heights, 0)


def _is_deep(reach: float, dtype: Any) -> bool:
    """Whether kernels extend as far as float64 can represent them."""
    return reach == math.inf and dtype == np.float64


@functools.cache
def _band(size: int, reach: float) -> _Band:
    v, height = grid.nodes(size), -(-size // (2 * _STRIPS))
    rows = np.arange(_STRIPS * height).reshape(_STRIPS, height)
    reaches = np.maximum(reach, SPAN * NARROWEST * grid.spacing(size))
    first = np.searchsorted(v, v - reaches)[rows].min(1)
    width = (np.searchsorted(v, v + reaches, "right")[rows].max(1) - first).max()
    columns = np.minimum(first, size - width)[:, None] + np.arange(width)
    return _Band(rows, columns, np.clip(size / 2 - rows, 0, 1))


def banded(widths: Float[Array, "*r"], size: int, reach: float) -> Smoother:
    """S_h for each source's bandwidth in grid units, or for one bandwidth that all share.

    No kernel is cut off within `reach` of its centre.
    """
    if widths.ndim:
        return lambda tables, adjoint: lax.map(
            lambda each: banded(each[0], size, reach)(each[1], adjoint),
            (widths, jnp.broadcast_to(tables, (len(widths), size))[:, None]),
        )[:, 0]

    band = _band(size, reach)
    v, spacing, area = (
        f(size).astype(widths.dtype) for f in (grid.nodes, grid.spacing, grid.quadrature)
    )
    offsets = jnp.asarray(v[band.columns][:, None]) - v[band.rows][..., None]
    largest = _LARGEST_IN_64 if _is_deep(reach, widths.dtype) else _LARGEST_EXPONENT
    strips = gaussian(offsets, spacing[band.rows][..., None], widths, largest)
    # Scaling the tables, not the matrix, saves two passes over it.
    integrals = jnp.einsum("shw,sw->sh", strips, area[band.columns])
    factors = (band.shares.astype(widths.dtype) / integrals)[:, None]
    starts, width = band.columns[:, 0].tolist(), band.columns.shape[1]

    def apply(tables: Float[Array, "r G"], adjoint: bool) -> Float[Array, "r G"]:
        r, both = len(tables), jnp.concatenate([tables, tables[:, ::-1]])
        if adjoint:
            both *= area[None]
            windows = jnp.stack([both[:, start : start + width] for start in starts])
            halves = (windows @ strips.mT * factors).swapaxes(0, 1).reshape(2 * r, -1)
            halves = _placed(halves, 0, size)
        else:
            half = both[:, : band.rows.size].reshape(2 * r, _STRIPS, -1).swapaxes(0, 1)
            windows = half * factors @ strips
            halves = area[None] * sum(_placed(windows[i], a, size) for i, a in enumerate(starts))
        return halves[:r] + halves[r:, ::-1]

    return apply


def _placed(part: Float[Array, "r width"], start: int, size: int) -> Float[Array, "r G"]:
    margins = (0, 0, 0), (start, size - start - part.shape[1], 0)
    return lax.pad(part, np.zeros((), part.dtype), margins)
