"""The default's penalty on each component: its value, and how the initialisation sets it.

It acts as pseudo-observations would. Some of them draw the unmixing matrix toward one that whitens
a prior covariance. The others draw each density toward the reference density.
`Config.shrinkage` multiplies every strength.

For a component of n rows and covariance C, the prior's scatter is rho T + n (0.05 C + p C_all), and
it counts for rho + n (0.05 + p) rows. T is its `target`, which counts for rho rows, and p is the
Akaike weight of one common covariance, C_all.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..algorithm import grid
from ..algorithm.e_step import Members
from ..algorithm.whitening import NO_SPREAD, Spread
from ..config import Config
from ..runtime.linalg import TINY, cholesky, inverse, log_det, restrict, whitener
from ..state import Columns, Component, Penalty, State, components
from . import shrunk

# Each density gets this many pseudo-observations from the reference, plus r, because a search among
# more directions finds more shape by chance.
_REFERENCE_ROWS = 10
# The initial covariance counts for this share of a component's rows. Inflating a source imitates a
# smaller bandwidth, and this prior keeps its variance on the grid below 1 + 1 / share.
_SCALE_PRIOR = 0.05
# The pooled covariance counts for this many times r + 2 rows. That keeps a covariance invertible
# when a component has fewer rows than columns.
_POOLED_ROWS = 0.5
# That prior fades once a component has this many times as many rows. Even a small share of a wide
# neighbour's covariance would swamp a thin cluster that has enough rows of its own.
_POOLED_FADE = 20
_LEAST_SHARE = 1e-12  # keeps the exposure of an empty component finite
_LEAST_DIAGONAL_SHARE = 1e-4  # keeps the pooled covariance invertible in float32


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
    rows, pooled, own = prior_scatters(spread, active)
    # Comparing covariances needs common coordinates, so those of the first component are used.
    there, back = spread.transform[:1] @ spread.inverse, spread.transform @ spread.inverse[:1]
    covariances = there @ ((pooled + own) / (rows + mass)[:, None, None]) @ there.mT
    chance, shared = _sharing(covariances, mass, active)
    sharing = jnp.where(pool, chance, 0) * mass
    total = rows + _SCALE_PRIOR * mass + sharing
    scatters = (
        pooled + _SCALE_PRIOR * own + sharing[:, None, None] * (back @ shared[None] @ back.mT)
    )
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
    level, reference_share = log_det(standard) - rank / 2, (_REFERENCE_ROWS + rank) / n_rows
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
    shares, n_rows = _SCALE_PRIOR * state.weights + _LEAST_SHARE, jnp.maximum(state.n_rows, 1)
    return jax.vmap(around, (0, 0, None, None))(whiteners, shares, n_rows, state.columns)


# The covariances that a component is drawn toward when it has too few rows to estimate its own.


class Target(NamedTuple):
    """Component j's target is `pooled`, with its standard deviations multiplied by `widths[j]`."""

    rows: Float[Array, " m"]  # the number of rows that each target counts for
    widths: Float[Array, "m r"]
    pooled: Float[Array, "r r"]


def target(
    covariances: Float[Array, "m r r"], mass: Float[Array, " m"], active: Bool[Array, " r"]
) -> Target:
    """The pooled correlations, with variances between the pooled ones and each component's own.

    Variances are averaged in logs, so one cluster may be any number of times tighter than another.

    Shrinking the correlations and rescaling the columns both loosen a near-exact relation between
    columns. Neither is allowed to loosen it by much more than its own width. Small components are
    shrunk the most, so they would become the widest across the relation, and one large component
    would take all the rows.
    """
    n, rank = mass.sum(), active.sum(dtype=mass.dtype)
    pooled = restrict(jnp.tensordot(mass / n, covariances, 1), active)
    variances = jnp.diagonal(pooled)
    noise = jnp.clip(rank / n, _LEAST_DIAGONAL_SHARE, 1)  # correlations are noisy as r nears n
    share = jnp.minimum(noise, _least_unexplained(pooled) ** (1 - noise))  # and so are relations
    pooled = (1 - share) * pooled + share * jnp.diag(variances)

    rows = _POOLED_ROWS * (rank + 2)
    ratios = jnp.maximum(jnp.diagonal(covariances, axis1=1, axis2=2) / variances[None], TINY)
    own = jnp.maximum(mass - NO_SPREAD, 0) / (mass + rows)
    logs = jnp.where(active[None], own[:, None] * jnp.log(ratios) / 2, 0)
    size = logs.sum(1, keepdims=True) / jnp.maximum(rank, 1)
    widths = jnp.where(active[None], jnp.exp(size + jnp.sqrt(share / noise) * (logs - size)), 1)
    return Target(rows * jnp.exp(-((mass / (_POOLED_FADE * rows)) ** 2)), widths, pooled)


def _least_unexplained(covariance: Float[Array, "r r"]) -> Float[Array, ""]:
    """The least share of its variance that any column keeps, given the others: 1 - R**2."""
    variances = jnp.diagonal(covariance)
    white = whitener(covariance + _LEAST_DIAGONAL_SHARE * jnp.diag(variances))
    return 1 / ((white**2).sum(0) * variances).max()


def prior_scatters(
    spread: Spread, active: Bool[Array, " r"]
) -> tuple[Float[Array, " m"], Float[Array, "m r r"], Float[Array, "m r r"]]:
    """Each component's number of pseudo-observations, their scatter matrix, and its own.

    The matrices are in the component's own coordinates.
    """
    own = jax.vmap(restrict, (0, None, None))(spread.covariance, active, 0)
    rows, widths, pooled = target(spread.inverse @ own @ spread.inverse.mT, spread.mass, active)
    roots = spread.transform @ (widths[..., None] * cholesky(pooled)[None])
    return rows, rows[:, None, None] * roots @ roots.mT, spread.mass[:, None, None] * own


def _sharing(
    covariances: Float[Array, "m r r"], mass: Float[Array, " m"], active: Bool[Array, " r"]
) -> tuple[Float[Array, ""], Float[Array, "r r"]]:
    """The Akaike weight of a common covariance against separate ones, and that covariance."""
    shared = jnp.tensordot(mass / mass.sum(), covariances, 1)
    logs = log_det(jax.vmap(restrict, (0, None))(jnp.vstack([shared[None], covariances]), active))
    gain = jnp.where(mass > 0, mass * (logs[0] - logs[1:]), 0).sum() / 2
    rank, further = active.sum(dtype=mass.dtype), (mass > 0).sum(dtype=mass.dtype) - 1
    chance = jax.nn.sigmoid(further * rank * (rank + 1) / 2 - gain)
    return jnp.where((further > 0) & jnp.isfinite(gain), chance, 0), shared
