"""A Gaussian kernel that widens in the tails, as the grid's cells do.

Its standard deviation at v is h * sqrt(1 + (v / 2)**2), so sparse tails are smoothed more than the
bulk. Counted in cells it is the same everywhere, and one small block stands for the whole matrix.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import grid
from .smoothing import Smoother, bells

_BLOCKS = 8  # a bell reaches at least one block each way: four bandwidths at h = 0.5, the widest


def smoother(width: Float[Array, ""], size: int) -> Smoother:
    """S_h, with h in grid units."""
    length, dtype = -(-size // _BLOCKS), width.dtype
    offsets = np.arange(-length, 2 * length)[:, None] - np.arange(length)
    cells = width / (grid.BEND * grid.cell(size))
    bell = bells(jnp.arange(2 * length, dtype=dtype), 1, cells)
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
