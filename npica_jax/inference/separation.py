"""Whether components are clusters: apart from one another, and of one mode each.

The states here have no subspace.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..algorithm import grid
from ..default.errors import largest_errors
from ..runtime.compiling import compiled, on_rows
from ..runtime.linalg import TINY, inverse, restrict, svd
from ..runtime.rows import Rows
from ..state import State

# Cutting a density of one mode in two gives a separation of at most 3**0.5, if it is flat.
ONE_CLUSTER = 1.9
_PLAINLY_TWO = 2.5  # the separation of equal Gaussians that are five standard deviations apart
_CHANCE = 0.7  # searching among all cuts adds about this times sqrt(columns / rows) by chance
_STRAYS = 4  # so few rows may lie together in a heavy tail without being a cluster
_EQUAL = 1e-6  # the logs of two spreads differ by at least this, to avoid 0 / 0
_BULK = 5  # moments are taken within this many units of the grid, so an outlier cannot widen them
DEEP_VALLEY = 0.1  # in nats
_EDGE_STEP = 0.05  # in standard deviations
_EDGES = np.arange(-240, 241) * _EDGE_STEP  # under 1% of any source lies further out
_BLUR = 2  # smoothing by this many times a source's error joins up its tied values


@compiled
def separations(state: State) -> Float[Array, "m m"]:
    """The distance between each two means over the sum of the two standard deviations.

    All three are measured along Fisher's discriminant, or along a column if that gives more.
    Unequal spreads are compared as if on a log scale, and what chance can add is subtracted. The
    diagonal is infinite.
    """
    scale, _, active = state.columns
    shifts, deviations = _bulk_moments(state)
    standard, n = state.to_grid * scale[None, None], state.weights * state.n_rows + TINY
    mixing, indices = inverse(standard), jnp.arange(len(n))
    means = state.means + scale[None] * jnp.einsum("jab,jb->ja", mixing, shifts)

    def between(j: Int[Array, ""], k: Int[Array, ""]) -> Float[Array, ""]:
        # In the coordinates of j's sources, and by square roots, this is accurate in float32.
        other = restrict(standard[j] @ mixing[k], active) * deviations[k][None]
        roots = jnp.stack([jnp.diag(deviations[j]), other.T])
        difference = jnp.where(active, state.to_grid[j] @ (means[j] - means[k]), 0)
        shares = jnp.stack([n[j], n[k]]) / (n[j] + n[k])
        _, values, vectors = svd(jnp.concatenate(jnp.sqrt(shares)[:, None, None] * roots))
        axis = (vectors @ difference / values**2) @ vectors
        axes = jnp.vstack([axis[None], restrict(mixing[j], active, 0)])
        spreads = jnp.linalg.norm(roots @ axes.T[None], axis=1) + TINY
        found = (
            abs(axes @ difference) / spreads.sum(0) * _on_their_own_scale(spreads, shares)
        ).max()
        chance = _CHANCE * jnp.sqrt(active.sum() / jnp.minimum(n[j], n[k]))
        return jnp.where(j == k, jnp.inf, found - chance)

    found = jax.lax.map(lambda j: jax.vmap(between, (None, 0))(j, indices), indices)
    return jnp.minimum(found, found.T)


def _on_their_own_scale(
    spreads: Float[Array, "2 axes"], shares: Float[Array, "2"]
) -> Float[Array, " axes"]:
    """How much further apart two components lie on the log scale that makes them equally wide.

    That is the mean of their spreads over the logarithmic mean. A small piece of one cluster is
    narrow just because it is small, so only the ratio of spreads beyond that of the sizes counts.
    """
    wider, larger = jnp.log(spreads[0] / spreads[1]), jnp.log(shares[0] / shares[1])
    half = jnp.maximum(abs(wider) - jnp.maximum(jnp.sign(wider) * larger, 0), _EQUAL) / 2
    return half / jnp.tanh(half)


def groups(state: State, m: int) -> Int[np.ndarray, " used"]:
    """The group of each of the first m components, numbered from zero.

    Components of different groups are plainly apart.
    """
    strays = sizes(state)[:m] <= _STRAYS
    linked = (np.asarray(separations(state))[:m, :m] < _PLAINLY_TWO) | strays | strays[:, None]
    reached = np.linalg.matrix_power(linked | np.eye(m, dtype=bool), m)
    return np.unique(reached.argmax(1), return_inverse=True)[1]


def sizes(state: State) -> Float[np.ndarray, " m"]:
    """Each component's number of rows."""
    return np.asarray(state.weights, float) * float(state.n_rows)


def _bulk_moments(state: State) -> tuple[Float[Array, "m r"], Float[Array, "m r"]]:
    """Each source's mean and standard deviation, in the units of its grid."""
    (tables, origin, _), active = state.densities, state.columns.active[None]
    size = tables.shape[-1]
    v = grid.nodes(size).astype(tables.dtype)[None, None] - origin[..., None]
    masses = jnp.exp(tables) * grid.quadrature(size).astype(tables.dtype)[None, None]
    masses = jnp.where(abs(v) < _BULK, masses, 0)
    masses /= masses.sum(2, keepdims=True) + TINY
    means = (masses * v).sum(2)
    variances = (masses * (v - means[..., None]) ** 2).sum(2)
    return jnp.where(active, means, 0), jnp.sqrt(jnp.where(active, variances + TINY, 1))


def valleys(state: State) -> Float[np.ndarray, "m r"]:
    """For each source, the divergence of its density from that density with its valleys filled in.

    The result is in nats. It is zero for any density with one mode, however skewed, flat or
    heavy-tailed.
    """
    state = jax.device_get(state)
    tables, (scale, _, active) = state.densities.log_density, state.columns
    largest = scale * largest_errors(state)
    errors = np.linalg.norm(state.to_grid * largest, axis=2)
    size, found = tables.shape[-1], np.zeros(errors.shape)
    masses = np.exp(tables.astype(float)) * grid.quadrature(size)
    upto, centres = masses.cumsum(2) - masses / 2, _EDGES[1:-1]
    for j, k in np.argwhere(np.broadcast_to(active, errors.shape)):
        q = np.diff(np.interp(_EDGES, grid.nodes(size), upto[j, k]))
        gaussian = np.exp(-0.5 * (centres / max(_BLUR * errors[j, k], _EDGE_STEP / 10)) ** 2)
        q = np.maximum(np.convolve(q, gaussian, "same"), TINY)
        q /= q.sum()
        filled = np.minimum(np.maximum.accumulate(q), np.maximum.accumulate(q[::-1])[::-1])
        found[j, k] = q @ np.log(q * filled.sum() / filled)
    return found


@on_rows(per_row=1)
def misassigned(rows: Rows, p: Float[Array, "n m"]) -> Float[Array, " m"]:
    """The share of each component's responsibilities `p` that is in rows assigned to another."""
    lost = jnp.where(p.argmax(1)[:, None] == jnp.arange(p.shape[1])[None], 0, p)
    lost, mass = rows.total((rows.weights @ lost, rows.weights @ p))
    return lost / (mass + TINY)
