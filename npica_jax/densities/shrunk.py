"""Kernel estimates shrunk toward a reference density, and N_h relative to that reference.

Only the ratio to the reference is smoothed, so a source of that shape suffers no bias and pays
nothing, while each further bump or edge makes N_h q integrate to less.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..config import Config
from ..constants import REFERENCE_FREEDOM
from ..state import State
from . import grid, kernels, widening
from .smoothing import Smoother

_FEWEST_ROWS = 1e-12  # keeps the logs finite where there is no penalty


def reference(size: int, dtype: Any) -> tuple[Float[np.ndarray, " G"], Float[np.ndarray, " G"]]:
    """The reference, of unit variance: its log density at the nodes, and its mass on each."""
    density = (1 + grid.nodes(size) ** 2 / (REFERENCE_FREEDOM - 2)) ** (
        -(REFERENCE_FREEDOM + 1) / 2
    )
    density /= density @ grid.quadrature(size)
    return np.log(density).astype(dtype), (density * grid.quadrature(size)).astype(dtype)


def smoother(widths: Float[Array, " r"], config: Config) -> Smoother:
    """The widening kernel, or the paper's for a bandwidth that the user has given."""
    if config.bandwidth is None:
        return widening.smoother(widths.mean(), config.grid_size)
    return kernels.smoother(widths, config)


def estimate(
    bins: Float[Array, "r G"], rows: Float[Array, ""], smooth: Smoother, active: Bool[Array, " r"]
) -> Float[Array, "r G"]:
    """q, not normalised, from the bins and this many rows' worth of the reference."""
    size, dtype = bins.shape[-1], bins.dtype
    logs, masses = reference(size, dtype)
    counts = smooth(bins + jnp.maximum(rows, _FEWEST_ROWS) * masses[None], False)
    found = counts / grid.quadrature(size).astype(dtype)[None]
    return jnp.where(active[:, None], found, np.exp(logs)[None])


def log_smoothed(
    q: Float[Array, "r G"], smooth: Smoother, active: Bool[Array, " r"]
) -> Float[Array, "r G"]:
    """log N_h q = log tau + S_h* log(q / S_h tau), tau being the reference. q may be unnormalised.

    A column that was set aside keeps the reference, and so says nothing of any component.
    """
    size, dtype = q.shape[-1], q.dtype
    logs, masses = reference(size, dtype)
    area = grid.quadrature(size).astype(dtype)
    ratios = q * area[None] / (q @ area)[:, None] / smooth(jnp.asarray(masses[None]), False)
    smoothed = smooth(jnp.log(jnp.maximum(ratios, kernels.NEGLIGIBLE_SHARE)), True)
    return logs[None] + jnp.where(active[:, None], smoothed, 0)


def marginals(state: State) -> Float[Array, "m r G"]:
    """`log_smoothed` of every source."""

    def one(log_density: Float[Array, "r G"], h: Float[Array, " r"]) -> Float[Array, "r G"]:
        return log_smoothed(jnp.exp(log_density), smoother(h, state.config), state.columns.active)

    return jax.vmap(one)(state.densities.log_density, state.bandwidths / state.densities.scale)
