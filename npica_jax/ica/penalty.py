"""The default's penalty on each component: its value, and how the initialisation sets it.

It acts as pseudo-observations would. Some of them draw the unmixing matrix toward one that whitens
a prior covariance. The others draw each density toward the reference density.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..config import Config
from ..constants import REFERENCE_ROWS, SCALE_PRIOR
from ..densities import grid, shrunk
from ..e_step.members import Members
from ..runtime.linalg import TINY, inverse, log_det
from ..state import Columns, Component, Penalty, State, components
from . import shrinkage
from .whitening import Spread

_LEAST_SHARE = 1e-12  # keeps the exposure of an empty component finite


def of_component(
    c: Component, marginals: Float[Array, "r G"], columns: Columns, config: Config
) -> Float[Array, ""]:
    """One component's penalty per row of the data, given log N_h q. It is a sum of divergences."""
    logs, masses = shrunk.reference(marginals.shape[-1], marginals.dtype)
    standard = c.to_grid * columns.scale[None]
    volume = c.penalty.share * (c.penalty.level - log_det(standard))
    squares = (jnp.where(columns.active[:, None], standard @ c.penalty.root, 0) ** 2).sum()
    shape = c.penalty.reference_share * ((logs[None] - marginals) @ masses).sum()
    return config.shrinkage * (volume + squares / 2 + shape)


def total(state: State, marginals: Float[Array, "m r G"]) -> Float[Array, ""]:
    each = jax.vmap(lambda c, own: of_component(c, own, state.columns, state.config))
    return jnp.where(state.weights > 0, each(components(state), marginals), 0).sum()


def pseudo_observations(
    c: Component, n_rows: Float[Array, ""], columns: Columns, config: Config
) -> tuple[Float[Array, ""], Float[Array, "r r"]]:
    """How many rows the prior covariance counts for, and their sum of squares on the grid."""
    root, n = (c.to_grid * columns.scale[None]) @ c.penalty.root, config.shrinkage * n_rows
    return n * c.penalty.share, n * root @ root.T


def with_prior(members: Members, c: Component, spread: Spread) -> Spread:
    """The covariance with the pseudo-observations added, for the rules that whiten."""
    rows, scatter = pseudo_observations(c, members.n_rows, members.columns, members.config)
    covariance = (spread.mass * spread.covariance + scatter) / (spread.mass + rows + TINY)
    return spread._replace(covariance=covariance)


def settle(spread: Spread, active: Bool[Array, " r"], pool: Bool[Array, ""]) -> Spread:
    """Each component's prior covariance. The `mass` returned is the number of rows it counts for.

    If `pool` is true, covariances that differ by no more than chance are drawn together. That suits
    only responsibilities from a fit, since poor ones make all covariances look alike.
    """
    mass = spread.mass
    rows, pooled, own = shrinkage.scatters(spread, active)
    # Comparing covariances needs common coordinates, so those of the first component are used.
    there, back = spread.transform[:1] @ spread.inverse, spread.transform @ spread.inverse[:1]
    covariances = there @ ((pooled + own) / (rows + mass)[:, None, None]) @ there.mT
    chance, shared = shrinkage.sharing(covariances, mass, active)
    sharing = jnp.where(pool, chance, 0) * mass
    total = rows + SCALE_PRIOR * mass + sharing
    scatters = pooled + SCALE_PRIOR * own + sharing[:, None, None] * (back @ shared[None] @ back.mT)
    return spread._replace(mass=total, covariance=scatters / total[:, None, None])


def around(
    to_grid: Float[Array, "r r"],
    share: Float[Array, ""],
    n_rows: Float[Array, ""],
    columns: Columns,
) -> Penalty:
    """The penalty whose prior covariance is whitened by `to_grid`, and counts for this share."""
    standard, rank = to_grid * columns.scale[None], columns.active.sum(dtype=share.dtype)
    root = inverse(standard) * jnp.where(columns.active, jnp.sqrt(share), 0)[None]
    level, reference_share = log_det(standard) - rank / 2, (REFERENCE_ROWS + rank) / n_rows
    return Penalty(share, root, level, reference_share, standard**2 / share)


def afresh(state: State) -> Penalty:
    """A penalty for a state that has none, centred on its present matrices."""
    return _around_each(state.to_grid, state)


def renewed(state: State) -> State:
    """The state with a new penalty, set from its present covariances and number of rows."""
    deviations = jnp.sqrt(grid.moments(state.densities.log_density)[1])
    found = _around_each(state.to_grid / deviations[..., None], state)
    return dataclasses.replace(state, solver=state.solver._replace(penalty=found))


def _around_each(whiteners: Float[Array, "m r r"], state: State) -> Penalty:
    shares, n_rows = SCALE_PRIOR * state.weights + _LEAST_SHARE, jnp.maximum(state.n_rows, 1)
    return jax.vmap(around, (0, 0, None, None))(whiteners, shares, n_rows, state.columns)
