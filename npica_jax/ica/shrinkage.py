"""The covariances that a component is drawn toward where its rows say too little of its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..component import Spread
from ..runtime.linalg import TINY, cholesky, log_det, restrict

_STRENGTH = 0.5  # the target counts for this many times r + 2 rows
# Past this many times that, a component's own covariance is sound and the target fades, since
# even a small share of a wide neighbour would swamp a thin cluster.
_FADE = 20
_LEAST_DIAGONAL_SHARE = 1e-4  # keeps the pooled covariance invertible in float32
_NO_SPREAD = 2  # rows: so few say nothing of how wide their component is


class Target(NamedTuple):
    """Component j's is `pooled`, with its standard deviations multiplied by `widths[j]`."""

    rows: Float[Array, " m"]  # how many it counts for
    widths: Float[Array, "m r"]
    pooled: Float[Array, "r r"]


def target(
    covariances: Float[Array, "m r r"], mass: Float[Array, " m"], active: Bool[Array, " r"]
) -> Target:
    """The pooled correlations, with variances between the pooled ones and each component's own.

    Variances are averaged in logs, so a cluster may be any number of times tighter than another.
    """
    n, rank = mass.sum(), active.sum(dtype=mass.dtype)
    pooled = restrict(jnp.tensordot(mass / n, covariances, 1), active)
    variances = jnp.diagonal(pooled)
    share = jnp.clip(rank / n, _LEAST_DIAGONAL_SHARE, 1)  # correlations are noisy as r nears n
    pooled = (1 - share) * pooled + share * jnp.diag(variances)

    rows = _STRENGTH * (rank + 2)
    ratios = jnp.maximum(jnp.diagonal(covariances, axis1=1, axis2=2) / variances[None], TINY)
    own = jnp.maximum(mass - _NO_SPREAD, 0) / (mass + rows)
    widths = jnp.where(active[None], ratios ** (own[:, None] / 2), 1)
    return Target(rows * jnp.exp(-((mass / (_FADE * rows)) ** 2)), widths, pooled)


def scatters(
    spread: Spread, active: Bool[Array, " r"]
) -> tuple[Float[Array, " m"], Float[Array, "m r r"], Float[Array, "m r r"]]:
    """Each component's made-up rows, their scatter, and that of its own, in its coordinates."""
    own = jax.vmap(restrict, (0, None, None))(spread.covariances, active, 0)
    rows, widths, pooled = target(spread.inverses @ own @ spread.inverses.mT, spread.mass, active)
    roots = spread.transforms @ (widths[..., None] * cholesky(pooled)[None])
    return rows, rows[:, None, None] * roots @ roots.mT, spread.mass[:, None, None] * own


def sharing(
    covariances: Float[Array, "m r r"], mass: Float[Array, " m"], active: Bool[Array, " r"]
) -> tuple[Float[Array, ""], Float[Array, "r r"]]:
    """The Akaike weight of one covariance for all against one each, and that one covariance."""
    shared = jnp.tensordot(mass / mass.sum(), covariances, 1)
    logs = log_det(jax.vmap(restrict, (0, None))(jnp.vstack([shared[None], covariances]), active))
    gain = jnp.where(mass > 0, mass * (logs[0] - logs[1:]), 0).sum() / 2
    rank, further = active.sum(dtype=mass.dtype), (mass > 0).sum(dtype=mass.dtype) - 1
    chance = jax.nn.sigmoid(further * rank * (rank + 1) / 2 - gain)
    return jnp.where((further > 0) & jnp.isfinite(gain), chance, 0), shared
