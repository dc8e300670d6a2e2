"""The default's penalty on one component: what it charges, and how the start settles it.

It acts as pseudo-observations would. Some draw the unmixing matrix toward one that whitens a prior
covariance, and some draw each density toward the reference.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..config import Config
from ..constants import REFERENCE_ROWS, SCALE_PRIOR
from ..densities import grid, shrunk
from ..e_step.expectation import Members
from ..runtime.linalg import TINY, inverse, log_det
from ..state import Columns, Component, Penalty, State, components
from . import shrinkage
from .whitening import Spread


def charge(
    c: Component, marginals: Float[Array, "r G"], columns: Columns, config: Config
) -> Float[Array, ""]:
    """The penalty per row of the data, given log N_h q. It is a sum of divergences."""
    logs, masses = shrunk.reference(marginals.shape[-1], marginals.dtype)
    standard = c.to_grid * columns.scale[None]
    volume = c.penalty.share * (c.penalty.level - log_det(standard))
    squares = (jnp.where(columns.active[:, None], standard @ c.penalty.root, 0) ** 2).sum()
    shape = c.penalty.reference_share * ((logs[None] - marginals) @ masses).sum()
    return config.shrinkage * (volume + squares / 2 + shape)


def total(state: State, marginals: Float[Array, "m r G"]) -> Float[Array, ""]:
    each = jax.vmap(lambda c, own: charge(c, own, state.columns, state.config))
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
    """At the start: each component's prior covariance, and as its mass the rows that it counts for.

    With `pool`, covariances that differ no more than by chance are held together. Responsibilities
    that are far from any fit must not ask for it, as they make all covariances alike.
    """
    mass = spread.mass
    rows, pooled, own = shrinkage.scatters(spread, active)
    # The test of sharing needs one system of coordinates, and takes the first component's.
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
    """The penalty whose prior covariance, of this share of the rows, `to_grid` whitens."""
    standard, rank = to_grid * columns.scale[None], columns.active.sum(dtype=share.dtype)
    root = inverse(standard) * jnp.where(columns.active, jnp.sqrt(share), 0)[None]
    return Penalty(share, root, log_det(standard) - rank / 2, (REFERENCE_ROWS + rank) / n_rows)


def afresh(state: State) -> Penalty:
    """A penalty for a state that has none, as if its matrices had been the start's."""
    return _around_each(state.to_grid, state)


def following(state: State) -> Penalty:
    """The penalty that a start would settle on the state's own covariances, and number of rows."""
    deviations = jnp.sqrt(grid.moments(state.densities.log_density)[1])
    return _around_each(state.to_grid / deviations[..., None], state)


def _around_each(whiteners: Float[Array, "m r r"], state: State) -> Penalty:
    shares, n_rows = SCALE_PRIOR * state.weights + TINY, jnp.maximum(state.n_rows, 1)
    return jax.vmap(around, (0, 0, None, None))(whiteners, shares, n_rows, state.columns)
