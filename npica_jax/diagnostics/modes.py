"""Whether a source has one mode."""

import jax
import numpy as np
from jaxtyping import Float

from ..densities import grid
from ..e_step import point_masses
from ..runtime.linalg import TINY
from ..state import State

# in standard deviations
DEEP_VALLEY = 0.1

_STEP = 0.05  # deviations
_EDGES = np.arange(-240, 241) * _STEP  # under 1% of any source lies further out
_BLUR = 2  # smoothing by this many times a source's error joins up its tied values


def valleys(state: State) -> Float[np.ndarray, "m r"]:
    """For each source, the divergence of its density from that density with its valleys filled in.

    The result is in nats. It is zero for any density with one mode, however skewed, flat or
    heavy-tailed.
    """
    state = jax.device_get(state)
    tables, (scale, _, active) = state.densities.log_density, state.columns
    largest = scale * point_masses.largest_errors(state.solver.point_masses, state.columns)
    errors = np.linalg.norm(state.to_grid * largest, axis=2)
    size, found = tables.shape[-1], np.zeros(errors.shape)
    masses = np.exp(tables.astype(float)) * grid.quadrature(size)
    upto, centres = masses.cumsum(2) - masses / 2, _EDGES[1:-1]
    for j, k in np.argwhere(np.broadcast_to(active, errors.shape)):
        q = np.diff(np.interp(_EDGES, grid.nodes(size), upto[j, k]))
        gaussian = np.exp(-0.5 * (centres / max(_BLUR * errors[j, k], _STEP / 10)) ** 2)
        q = np.maximum(np.convolve(q, gaussian, "same"), TINY)
        q /= q.sum()
        filled = np.minimum(np.maximum.accumulate(q), np.maximum.accumulate(q[::-1])[::-1])
        found[j, k] = q @ np.log(q * filled.sum() / filled)
    return found
