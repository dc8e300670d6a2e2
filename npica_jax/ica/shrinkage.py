"""The covariances that a component is drawn toward when it has too few rows to estimate its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..constants import NO_SPREAD, POOLED_FADE, POOLED_ROWS
from ..runtime.linalg import TINY, cholesky, log_det, restrict, whitener
from .whitening import Spread

_LEAST_DIAGONAL_SHARE = 1e-4  # keeps the pooled covariance invertible in float32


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

    rows = POOLED_ROWS * (rank + 2)
    ratios = jnp.maximum(jnp.diagonal(covariances, axis1=1, axis2=2) / variances[None], TINY)
    own = jnp.maximum(mass - NO_SPREAD, 0) / (mass + rows)
    logs = jnp.where(active[None], own[:, None] * jnp.log(ratios) / 2, 0)
    size = logs.sum(1, keepdims=True) / jnp.maximum(rank, 1)
    widths = jnp.where(active[None], jnp.exp(size + jnp.sqrt(share / noise) * (logs - size)), 1)
    return Target(rows * jnp.exp(-((mass / (POOLED_FADE * rows)) ** 2)), widths, pooled)


def _least_unexplained(covariance: Float[Array, "r r"]) -> Float[Array, ""]:
    """The least share of its variance that any column keeps, given the others: 1 - R**2."""
    variances = jnp.diagonal(covariance)
    white = whitener(covariance + _LEAST_DIAGONAL_SHARE * jnp.diag(variances))
    return 1 / ((white**2).sum(0) * variances).max()


def scatters(
    spread: Spread, active: Bool[Array, " r"]
) -> tuple[Float[Array, " m"], Float[Array, "m r r"], Float[Array, "m r r"]]:
    """Each component's number of pseudo-observations, their scatter matrix, and its own.

    The matrices are in the component's own coordinates.
    """
    own = jax.vmap(restrict, (0, None, None))(spread.covariance, active, 0)
    rows, widths, pooled = target(spread.inverse @ own @ spread.inverse.mT, spread.mass, active)
    roots = spread.transform @ (widths[..., None] * cholesky(pooled)[None])
    return rows, rows[:, None, None] * roots @ roots.mT, spread.mass[:, None, None] * own


def sharing(
    covariances: Float[Array, "m r r"], mass: Float[Array, " m"], active: Bool[Array, " r"]
) -> tuple[Float[Array, ""], Float[Array, "r r"]]:
    """The Akaike weight of a common covariance against separate ones, and that covariance."""
    shared = jnp.tensordot(mass / mass.sum(), covariances, 1)
    logs = log_det(jax.vmap(restrict, (0, None))(jnp.vstack([shared[None], covariances]), active))
    gain = jnp.where(mass > 0, mass * (logs[0] - logs[1:]), 0).sum() / 2
    rank, further = active.sum(dtype=mass.dtype), (mass > 0).sum(dtype=mass.dtype) - 1
    chance = jax.nn.sigmoid(further * rank * (rank + 1) / 2 - gain)
    return jnp.where((further > 0) & jnp.isfinite(gain), chance, 0), shared
