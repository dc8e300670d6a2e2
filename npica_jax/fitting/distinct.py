"""Whether components lie further apart than the pieces of one cluster can.

The states here have no subspace, and no unused component.
"""

import itertools

import jax
import numpy as np
from jaxtyping import Float, Int

from ..densities import grid
from ..runtime.linalg import TINY
from ..state import State

# Of the densities with one mode, a flat one can be cut into the pieces furthest apart: 3**0.5.
ONE_CLUSTER = 1.9
_PLAINLY_TWO = 2.5  # equal Gaussians that are five deviations apart
_CHANCE = 0.7  # times sqrt(columns / rows): what a search among all cuts adds to a gap
_STRAYS = 4  # rows: so few may lie together in a heavy tail
_BULK = 5  # units of the grid: a gross outlier beyond must not widen its component


def gaps(state: State) -> Float[np.ndarray, "m m"]:
    """The distance between each two means over the sum of the two deviations, less chance.

    All are along Fisher's discriminant. The diagonal is infinite.
    """
    (means, covariances), n = _bulks(jax.device_get(state)), sizes(state)
    (m, r), found = means.shape, np.diag(np.full(len(means), np.inf))
    for j, k in itertools.combinations(range(m), 2):
        both, difference = covariances[[j, k]], means[j] - means[k]
        axis = np.linalg.pinv(np.average(both, 0, n[[j, k]])) @ difference
        gap = axis @ difference / (np.sqrt(both @ axis @ axis).sum() + TINY)
        found[j, k] = found[k, j] = gap - _CHANCE * np.sqrt(r / min(n[j], n[k]))
    return found


def groups(state: State) -> Int[np.ndarray, " m"]:
    """Each component's group, numbered from zero. Any two of different groups are plainly apart."""
    strays = sizes(state) <= _STRAYS
    linked = (gaps(state) < _PLAINLY_TWO) | strays | strays[:, None]
    reached = np.linalg.matrix_power(linked | np.eye(len(linked), dtype=bool), len(linked))
    return np.unique(reached.argmax(1), return_inverse=True)[1]


def sizes(state: State) -> Float[np.ndarray, " m"]:
    """In rows."""
    return np.asarray(state.weights, float) * float(state.n_rows) + TINY


def _bulks(state: State) -> tuple[Float[np.ndarray, "m r"], Float[np.ndarray, "m r r"]]:
    """Each component's mean and covariance, in standard units of the columns that are active."""
    (tables, origin, units), (scale, _, active) = state.densities, state.columns
    v = grid.nodes(tables.shape[-1])
    masses = np.exp(tables.astype(float)) * grid.quadrature(len(v))
    masses *= abs(v - origin[..., None]) < _BULK
    first, second = (masses @ v**k / (masses.sum(2) + TINY) for k in (1, 2))
    mixing = np.linalg.pinv(state.unmixing.astype(float) * scale / units[..., None])
    mixing = (mixing * active)[:, active]
    means = (state.means.astype(float) / scale)[:, active]
    means += np.einsum("jab,jb->ja", mixing, first - origin)
    return means, mixing * (second - first**2)[:, None] @ mixing.swapaxes(1, 2)
