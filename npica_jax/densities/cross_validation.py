"""Variance-corrected kernel estimates, with bandwidths chosen by leave-one-out likelihood.

Sources are pulled in by sqrt(1 - h**2) before smoothing, so h = 1 is a standard Gaussian. The
candidates are averaged by their likelihoods rather than picked, so the estimate moves
continuously with the memberships.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..component import Component
from . import grid, kernels
from .bandwidths import RATE
from .smoothing import bells

# The candidate bandwidths, from a Gaussian down to what a million rows can support.
CANDIDATES = np.array([1, 0.8, 0.62, 0.47, 0.35, 0.26, 0.19, 0.13, 0.08])
# A heavy-tailed density is mixed in, so that a new row in the tails is not impossible: at least
# this many rows' worth, and one of these shares if cross-validation prefers it.
HEAVY_ROWS = 2.0
HEAVY_SHARES = (0.0, 0.15, 0.6)
# Ties would drive the bandwidth to zero. So it has a floor: a little over the paper's rule, and
# half a rounding step. Going below costs this many nats per row and squared log ratio.
_FLOOR_FACTOR, _HALF_STEP, _FLOOR_PRICE = 0.6, 3**0.5, 30
# Beyond this many deviations a lone row gets no kernel: it would hold the row in any component
# that brushed it. Past this many rows one kernel is too low to do that, and tails need it to grow.
_LONE_DISTANCE, _LONE_MASS, _LONE_FADE = 3, 250, 4
# The pilot's bandwidth is near the normal reference rule, and wider where the rows per column are
# so few that a search would find shapes in noise. Candidates this close in logs are blended.
_PILOT_FACTOR, _PILOT_NOISE, _PILOT_BLEND = 1.2, 2, 0.15
_LARGEST_CONSTANT_GRID = 512  # kernels cost nothing as constants, but large ones swamp the compiler


def _kernels(size: int, dtype: Any) -> tuple[Any, Any]:
    """Each candidate's kernel as densities (G, h, G), and what a node gives itself (h, G)."""
    xp: Any = np if size <= _LARGEST_CONSTANT_GRID else jnp
    v, gaps, area = (
        xp.asarray(f(size), dtype) for f in (grid.nodes, grid.spacing, grid.quadrature)
    )
    pulls = [(h, (1 - h * h) ** 0.5) for h in CANDIDATES.tolist()]
    each = (bells(v[None] - pull * v[:, None], gaps[:, None], h, pull, xp) for h, pull in pulls)
    densities = [heights / (heights @ area)[:, None] for heights in each]
    return xp.stack(densities, 1), xp.stack([xp.diagonal(k) for k in densities])


def estimate(c: Component) -> Component:
    """Step 4, with its own bandwidths and a pilot estimate for entropy ICA."""
    if c.config.bandwidth is not None:
        return with_given_bandwidths(c)
    bins, active = c.bins, c.columns.active
    size, dtype = bins.shape[-1], bins.dtype
    matrices, own = _kernels(size, dtype)
    candidates = jnp.asarray(CANDIDATES, dtype)[None]
    mass, rank = bins[0].sum(), active.sum(dtype=dtype)
    heavy = kernels.heavy_tailed(size, dtype)[None]
    counts = jnp.tensordot(bins, matrices, 1)  # (r, h, G)

    # Each bandwidth is tried with each share of the heavy-tailed density: fit is (r, h, shares).
    tails = jnp.maximum(jnp.asarray(HEAVY_SHARES, dtype), HEAVY_ROWS / (mass + HEAVY_ROWS))
    others = jnp.maximum(counts - own[None], 0) / jnp.maximum(mass - 1, 1)
    left_out = (
        others[:, :, None] + jnp.expand_dims(tails, (0, 1, 3)) * (heavy[None] - others)[:, :, None]
    )
    fit = jnp.einsum("khsg,kg->khs", jnp.log(left_out), bins)
    # A source earns a non-Gaussian shape only by paying for the direction it was sought in.
    fit -= jnp.where(candidates < 1, rank - 1, 0)[..., None]
    rounding = jnp.linalg.norm(c.to_grid * c.columns.rounding[None], axis=1)
    floor = jnp.minimum(jnp.maximum(_FLOOR_FACTOR * mass**RATE, _HALF_STEP * rounding), 1)
    below = jnp.maximum(jnp.log(floor[:, None] / candidates), 0)
    odds = jax.nn.softmax(fit - _FLOOR_PRICE * (mass + 1) * below[..., None] ** 2, axis=(1, 2))
    shares = odds.sum(2)
    widths = jnp.where(active, (shares * candidates).sum(1), 1)
    # An ignored column gets one density in all components, whatever their sizes.
    tail = jnp.where(active, odds.sum(1) @ tails, 1)[:, None]

    far = jnp.clip(jnp.abs(jnp.asarray(grid.nodes(size), dtype)) - _LONE_DISTANCE, 0, 1)
    lone = far / (1 + (mass / _LONE_MASS) ** _LONE_FADE)
    counts = jnp.maximum(counts - (own * lone[None])[None], 0)

    def blend(shares: Float[Array, "r h"]) -> Float[Array, "r G"]:
        return jnp.log((1 - tail) * (shares[..., None] * counts).sum(1) / mass + tail * heavy)

    log_density = grid.normalised(blend(shares))
    overfit = jnp.where(active, (bins * log_density).sum(1) - (odds * fit).sum((1, 2)), 0).sum()

    # A Gaussian gives rotations no gradient, so the pilot keeps some shape.
    fine = jnp.maximum(_PILOT_FACTOR * mass**RATE, _PILOT_NOISE * jnp.sqrt(rank / mass))
    gaps = jnp.log(jnp.minimum(widths, jnp.maximum(fine, floor))[:, None] / candidates)
    pilot = blend(jax.nn.softmax(-((gaps / _PILOT_BLEND) ** 2), axis=1))
    information = (bins * grid.slopes(pilot) ** 2).sum(1) / mass
    c = c._replace(log_density=log_density, bandwidths=widths * c.scale)
    return c.remember(pilot=pilot, information=information, overfit=overfit)


def with_given_bandwidths(c: Component) -> Component:
    """The paper's kernel with heavy tails mixed in. The pilot is log N_h q."""
    smooth = kernels.smoother_of(c)
    log_q = kernels.log_estimate(c.bins, smooth, HEAVY_ROWS)
    c = c._replace(log_density=grid.normalised(log_q))
    return c.remember(pilot=smooth(log_q, True), information=kernels.information(log_q))
