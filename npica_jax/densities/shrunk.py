"""Kernel estimates shrunk toward a reference density, and N_h relative to that reference.

Only the ratio to the reference is smoothed, so a source of that shape suffers no bias and pays
nothing, while each further bump or edge makes N_h q integrate to less.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..config import Config
from ..constants import REFERENCE_FREEDOM
from . import Estimator, Table, grid, kernels
from .kernels import Smoother

_FEWEST_ROWS = 1e-12  # keeps the logs finite where there is no penalty
_BLOCKS = 8  # a bell reaches at least one block each way: four bandwidths at h = 0.5, the widest


def estimator(
    widths: Float[Array, " r"], config: Config, active: Bool[Array, " r"], rows: Float[Array, ""]
) -> Estimator:
    """Of these bandwidths, with this many rows' worth of the reference, tau.

    A column that was set aside keeps the reference, and so says nothing of any component.
    """
    size, dtype = config.grid_size, widths.dtype
    (logs, masses), area = reference(size, dtype), grid.quadrature(size).astype(dtype)
    # A bandwidth that the user has given gets the paper's kernel.
    given = config.bandwidth is not None
    smooth = kernels.smoother(widths, config) if given else _widening(widths.mean(), size)

    def estimate(bins: Table) -> Table:
        counts = smooth(bins + jnp.maximum(rows, _FEWEST_ROWS) * masses[None], False)
        return grid.normalised(jnp.where(active[:, None], jnp.log(counts / area[None]), logs[None]))

    def log_smoothed(log_density: Table) -> Table:
        """log tau + S_h* log(q / S_h tau)."""
        q = jnp.exp(log_density)
        ratios = q * area[None] / (q @ area)[:, None] / smooth(jnp.asarray(masses[None]), False)
        smoothed = smooth(jnp.log(jnp.maximum(ratios, kernels.NEGLIGIBLE_SHARE)), True)
        return logs[None] + jnp.where(active[:, None], smoothed, 0)

    return Estimator(estimate, log_smoothed)


def reference(size: int, dtype: Any) -> tuple[Float[np.ndarray, " G"], Float[np.ndarray, " G"]]:
    """The reference, of unit variance: its log density at the nodes, and its mass on each."""
    density = (1 + grid.nodes(size) ** 2 / (REFERENCE_FREEDOM - 2)) ** (
        -(REFERENCE_FREEDOM + 1) / 2
    )
    density /= density @ grid.quadrature(size)
    return np.log(density).astype(dtype), (density * grid.quadrature(size)).astype(dtype)


def _widening(width: Float[Array, ""], size: int) -> Smoother:
    """S_h for a Gaussian kernel that widens in the tails, as the grid's cells do.

    Its standard deviation at v is h * sqrt(1 + (v / 2)**2). Counted in cells that is the same
    everywhere, so one small block stands for the whole matrix, which would slow a small step by
    a fifth.
    """
    length, dtype = -(-size // _BLOCKS), width.dtype
    offsets = np.arange(-length, 2 * length)[:, None] - np.arange(length)
    cells = width / (grid.BEND * grid.cell(size))
    bell = kernels.bells(jnp.arange(2 * length, dtype=dtype), 1, cells)
    block = jnp.where(abs(offsets) <= length, bell[abs(offsets)], 0)

    def convolve(tables: Float[Array, "r G"]) -> Float[Array, "r G"]:
        """Each block of nodes gathers from itself and its two neighbours."""
        own = jnp.pad(tables, ((0, 0), (0, length * _BLOCKS - size))).reshape(-1, _BLOCKS, length)
        wider = jnp.pad(own, ((0, 0), (1, 1), (0, 0)))
        windows = jnp.concatenate([wider[:, :-2], own, wider[:, 2:]], 2)
        return (windows @ block).reshape(len(tables), -1)[:, :size]

    totals = convolve(jnp.asarray(np.ones((1, size), dtype)))
    return lambda tables, adjoint: (
        convolve(tables) / totals if adjoint else convolve(tables / totals)
    )
