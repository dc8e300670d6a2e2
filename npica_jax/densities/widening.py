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
    block = bells(jnp.asarray(offsets, dtype), 1, cells) * (abs(offsets) <= length)
    windows = np.arange(-length, 2 * length) + length * np.arange(_BLOCKS)[:, None]
    totals = (((windows >= 0) & (windows < size)).astype(dtype) @ block).reshape(1, -1)[:, :size]

    def convolve(tables: Float[Array, "r G"]) -> Float[Array, "r G"]:
        padded = jnp.pad(tables, ((0, 0), (length, length * (_BLOCKS + 1) - size)))
        blocks = padded.reshape(len(tables), _BLOCKS + 2, length)
        near = jnp.concatenate([blocks[:, :-2], blocks[:, 1:-1], blocks[:, 2:]], axis=2)
        return (near @ block).reshape(len(tables), -1)[:, :size]

    return lambda tables, adjoint: (
        convolve(tables) / totals if adjoint else convolve(tables / totals)
    )
