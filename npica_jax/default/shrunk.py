"""The default's kernel estimate, which is shrunk toward a reference density, and its N_h.

Only the ratio of a density to the reference is smoothed. So a source that is shaped like the
reference has no smoothing bias, while each further bump or edge makes N_h q integrate to less.

Rounding is handled here too. A source's kernel is wide enough to bridge the columns' rounding
steps, and a source is penalised for being narrow compared with its rounding error.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..algorithm import grid, kernels
from ..algorithm.kernels import Kde, Smoother, Table
from ..config import Config
from ..runtime.linalg import TINY
from ..state import Columns, Component
from . import errors

# The reference density is Student's t with this many degrees of freedom. It is close to a Gaussian,
# yet no row is impossible under it.
_REFERENCE_FREEDOM = 20
# A bandwidth is at least this many times its source's rounding error. That is half a rounding step,
# which leaves ripples of 1% between the values.
_ROUNDING_BANDWIDTH = 3**0.5
# In that floor, an error counts for at most this share of its column's standard deviation. Values
# that are further apart are categories, and so wide a kernel would overstate their variance.
_WIDEST_ERROR = 0.2
_FEWEST_ROWS = 1e-12  # keeps the logs finite where there is no penalty
_BLOCKS = 8  # a kernel reaches one block each way: four bandwidths at the rule's widest, 0.5


def kde(c: Component, columns: Columns, config: Config, rows: Float[Array, ""]) -> Kde:
    """The estimate with this many pseudo-observations from the reference density, tau.

    A constant or redundant column keeps the reference density in every component, so it has no
    effect on the memberships.
    """
    (scale, rounding, active), widths = columns, c.bandwidths / c.scale
    gains = errors.gains(c, columns)
    rounding_penalty = gains @ (rounding / scale) ** 2 / 2
    size, dtype = config.grid_size, widths.dtype
    (logs, masses), area = reference(size, dtype), grid.quadrature(size).astype(dtype)
    if config.bandwidth is None:
        least = jnp.sqrt(gains @ bridging(columns) + TINY)
        smooth = _widening(jnp.maximum(widths, least), size)
    else:
        smooth = kernels.smoother(widths, config)  # the paper's kernel

    def estimate(bins: Table) -> Table:
        counts = smooth(bins + jnp.maximum(rows, _FEWEST_ROWS) * masses[None], False)
        return grid.normalised(jnp.where(active[:, None], jnp.log(counts / area[None]), logs[None]))

    def log_smoothed(log_density: Table) -> Table:
        """log tau + S_h* log(q / S_h tau), less the mean loss that rounding causes in log tau."""
        # The ratios are taken in logs, since in float32 a quotient's derivative would overflow.
        smooth_tau = jnp.log(smooth(jnp.asarray(masses[None]), False) / area[None])
        ratios = log_density - jnp.log(jnp.exp(log_density) @ area)[:, None] - smooth_tau
        smoothed = smooth(jnp.maximum(ratios, math.log(kernels.NEGLIGIBLE_SHARE)), True)
        return logs[None] + jnp.where(active[:, None], smoothed - rounding_penalty[:, None], 0)

    return Kde(estimate, log_smoothed)


def bridging(columns: Columns) -> Float[Array, " r"]:
    """The variance of the narrowest kernel that bridges each column's steps, in standard units.

    It reaches a source as an error does, and so depends on the unmixing matrix. Otherwise a source
    could stretch until its rounded values stood apart.
    """
    return (_ROUNDING_BANDWIDTH * jnp.minimum(columns.rounding / columns.scale, _WIDEST_ERROR)) ** 2


def reference(size: int, dtype: Any) -> tuple[Float[np.ndarray, " G"], Float[np.ndarray, " G"]]:
    """The reference density, of unit variance: its log at the nodes, and its mass on each."""
    density = (1 + grid.nodes(size) ** 2 / (_REFERENCE_FREEDOM - 2)) ** (
        -(_REFERENCE_FREEDOM + 1) / 2
    )
    density /= density @ grid.quadrature(size)
    return np.log(density).astype(dtype), (density * grid.quadrature(size)).astype(dtype)


def _widening(widths: Float[Array, " r"], size: int) -> Smoother:
    """S_h for a Gaussian kernel that widens in the tails, as the grid's cells do.

    Its standard deviation at v is h * sqrt(1 + (v / 2)**2). Measured in cells, that is the same
    everywhere, so one small block stands for a source's whole matrix. The kernel is reflected at
    the ends of the grid, which makes S_h its own adjoint.
    """
    length = -(-size // _BLOCKS)
    offsets = np.arange(-length, 2 * length)[:, None] - np.arange(length)
    cells = widths[:, None] / (grid.BEND * grid.cell(size))
    kernel = kernels.gaussian(jnp.arange(length + 1, dtype=widths.dtype)[None], 1, cells)
    kernel /= 2 * kernel.sum(1, keepdims=True) - kernel[:, :1]
    blocks = jnp.pad(kernel, ((0, 0), (0, length)))[:, abs(offsets)]

    def convolve(tables: Float[Array, "#r G"], adjoint: bool) -> Float[Array, "r G"]:
        """Each block of nodes gathers from itself and its two neighbours."""
        wider = jnp.pad(tables, ((0, 0), (length, length * (_BLOCKS + 1) - size)), "symmetric")
        wider = wider.reshape(len(tables), _BLOCKS + 2, length)
        windows = jnp.concatenate([wider[:, :-2], wider[:, 1:-1], wider[:, 2:]], 2)
        return (windows @ blocks).reshape(len(widths), -1)[:, :size]

    return convolve
