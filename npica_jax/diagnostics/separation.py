"""Whether components lie further apart than the pieces of one cluster can.

The states here have no subspace.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..densities import grid
from ..runtime.compiling import compiled
from ..runtime.linalg import TINY, inverse, restrict, svd
from ..state import State

# Cutting a density of one mode in two gives a separation of at most 3**0.5, if it is flat.
ONE_CLUSTER = 1.9
_PLAINLY_TWO = 2.5  # the separation of equal Gaussians that are five standard deviations apart
_CHANCE = 0.7  # searching among all cuts adds about this times sqrt(columns / rows) by chance
_STRAYS = 4  # so few rows may lie together in a heavy tail without being a cluster
_BULK = 5  # moments are taken within this many units of the grid, so an outlier cannot widen them


@compiled
def separations(state: State) -> Float[Array, "m m"]:
    """The distance between each two means over the sum of the two standard deviations.

    All three are measured along Fisher's discriminant, and what chance can add is subtracted. The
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
        found = axis @ difference / (jnp.linalg.norm(roots @ axis, axis=1).sum() + TINY)
        chance = _CHANCE * jnp.sqrt(active.sum() / jnp.minimum(n[j], n[k]))
        return jnp.where(j == k, jnp.inf, found - chance)

    found = jax.lax.map(lambda j: jax.vmap(between, (None, 0))(j, indices), indices)
    return jnp.minimum(found, found.T)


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
