"""Kernel estimates shrunk toward a reference density, and N_h relative to that reference.

Only the ratio to the reference is smoothed, so a source of that shape suffers no bias and pays
nothing, while each further bump or edge makes N_h q integrate to less.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..config import Config
from ..state import State
from . import grid, kernels, widening
from .smoothing import Smoother

_FREEDOM = 20  # the reference is Student's t: near a Gaussian, yet no row is impossible under it


def reference(size: int, dtype: Any) -> tuple[Float[np.ndarray, " G"], Float[np.ndarray, " G"]]:
    """The reference, of unit variance: its log density at the nodes, and its mass on each."""
    density = (1 + grid.nodes(size) ** 2 / (_FREEDOM - 2)) ** (-(_FREEDOM + 1) / 2)
    density /= density @ grid.quadrature(size)
    return np.log(density).astype(dtype), (density * grid.quadrature(size)).astype(dtype)


def kernel(widths: Float[Array, " r"], config: Config) -> Smoother:
    """The widening kernel, or the paper's for a bandwidth that the user has fixed."""
    if config.bandwidth is None:
        return widening.smoother(widths.mean(), config.grid_size)
    return kernels.shared(widths, config)


def estimate(
    bins: Float[Array, "r G"], reference_rows: Float[Array, ""], smooth: Smoother
) -> Float[Array, "r G"]:
    """log q, from the bins and this many rows' worth of the reference."""
    size, dtype = bins.shape[-1], bins.dtype
    counts = bins + reference_rows * reference(size, dtype)[1][None]
    return jnp.log(smooth(counts, False) / grid.quadrature(size).astype(dtype)[None])


def log_smoothed(log_density: Float[Array, "r G"], smooth: Smoother) -> Float[Array, "r G"]:
    """log N_h q = log t + S_h* log(q / S_h t), for the reference t. q need not be normalised."""
    size, dtype = log_density.shape[-1], log_density.dtype
    logs, masses = reference(size, dtype)
    own = jnp.exp(log_density) * grid.quadrature(size).astype(dtype)[None]
    ratios = own / own.sum(1, keepdims=True) / smooth(jnp.asarray(masses[None]), False)
    return logs[None] + smooth(jnp.log(jnp.maximum(ratios, kernels.NEGLIGIBLE_SHARE)), True)


def marginals(state: State) -> Float[Array, "m r G"]:
    """`log_smoothed` of every source. A column set aside says nothing of any component."""

    def one(log_density: Float[Array, "r G"], h: Float[Array, " r"]) -> Float[Array, "r G"]:
        return log_smoothed(log_density, kernel(h, state.config))

    tables = jax.vmap(one)(state.densities.log_density, state.bandwidths / state.densities.scale)
    logs, _ = reference(tables.shape[-1], tables.dtype)
    return jnp.where(state.columns.active[None, :, None], tables, logs[None, None])
