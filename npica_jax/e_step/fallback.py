"""What fills a column's gaps where a component has seen little of it.

Gaps are drawn from the component, which is then refitted to them. With few observed values to hold
it, its mean wanders and each smoothing widens it further. So the draws are tilted toward the
column's observed mean and variance, which borrow from the other components.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..constants import NO_SPREAD
from ..densities import grid
from ..runtime.linalg import FARTHEST, TINY, inverse
from ..runtime.rows import Rows
from ..state import State


class Fallback(NamedTuple):
    """For each component and column."""

    means: Float[Array, "m r"]
    deviations: Float[Array, "m r"]
    share: Float[Array, "m r"]  # one for a column never seen, and falling as more of it is


def observed(rows: Rows, responsibilities: Float[Array, "m n"], state: State) -> Fallback:
    """The observed cells' moments, shrunk toward those of all the rows."""
    scale, rounding, _ = state.columns

    def block(x: Float[Array, "r k"], w: Float[Array, " k"], p: Float[Array, "m k"]) -> tuple:
        z = (x[None] - state.means[..., None]) / scale[None, :, None]
        z, weights = jnp.where(jnp.isnan(z), 0, jnp.clip(z, -FARTHEST, FARTHEST)), p * w[None]
        sums = (jnp.einsum("jak,jk->ja", a, weights) for a in (z, z * z))
        return weights @ (~jnp.isnan(x)).astype(x.dtype).T, *sums

    seen, first, second = rows.sum(block, responsibilities)
    shifts = first / (seen + TINY)
    means = state.means + scale[None] * shifts
    floor = jnp.maximum((rounding / scale) ** 2, jnp.finfo(seen.dtype).eps ** 2)[None]
    variances = jnp.maximum(second / (seen + TINY) - shifts**2, floor)

    shares = seen / (seen.sum(0, keepdims=True) + TINY)
    centre, pooled = ((shares * a).sum(0, keepdims=True) for a in (means, variances))
    prior_rows = len(scale) + 2  # about what a regression on the other columns needs
    # Variances are averaged in logs, so a cluster may be any number of times tighter than another.
    own = jnp.maximum(seen - NO_SPREAD, 0) / (seen + prior_rows / 2)
    variances = pooled * (variances / (pooled + TINY)) ** own
    # The overall mean counts for up to one row, and for less as the components lie further apart.
    pull = jnp.minimum(pooled, 1) / (seen + jnp.minimum(pooled, 1) + TINY)
    return Fallback(
        means + pull * (centre - means),
        scale[None] * jnp.sqrt(variances + TINY),
        prior_rows / (prior_rows + seen),
    )


def tilted(
    shares: Float[Array, "m D n"],
    completed: Float[Array, "m r D n"],
    gaps: Array,
    to: Fallback,
    state: State,
) -> Float[Array, "m D n"]:
    """Each completion's share of its row, times a power of the ratio of two Gaussian densities.

    They are the fallback's and the component's own, of each gap's column alone. So the columns
    depend on each other as they did.
    """
    scale = state.columns.scale
    mixing = inverse(state.to_grid * scale[None, None])
    variances = grid.moments(state.densities.log_density)[1]
    deviations = scale[None] * jnp.sqrt(jnp.einsum("jab,jb->ja", mixing**2, variances))

    def tilt(k: Int[Array, ""], logs: Float[Array, "m D n"]) -> Float[Array, "m D n"]:
        def squares(means: Float[Array, "m r"], deviations: Float[Array, "m r"]) -> Array:
            z = (completed[:, k] - means[:, k, None, None]) / deviations[:, k, None, None]
            return jnp.clip(z, -FARTHEST, FARTHEST) ** 2

        ratios = (squares(state.means, deviations) - squares(to.means, to.deviations)) / 2
        return logs + jnp.where(gaps[k][None, None], to.share[:, k, None, None] * ratios, 0)

    # A column at a time, or all the completions would be copied.
    logs = lax.fori_loop(0, len(scale), tilt, jnp.log(shares + TINY))
    odds = jnp.exp(logs - logs.max(1, keepdims=True))
    return odds / odds.sum(1, keepdims=True)
