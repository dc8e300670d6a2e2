"""Rows with missing values. With no unmixing a gap is left out, and otherwise it is drawn.

Gaps are drawn from the component, which is then refitted to them. With few observed values to hold
it, its mean wanders and each smoothing widens it further. So the draws are tilted toward a
fallback: the column's observed mean and variance, which borrow from the other components.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..constants import FIT_DRAWS, NO_SPREAD
from ..densities import grid
from ..runtime import control
from ..runtime.linalg import FARTHEST, TINY, inverse, project
from ..runtime.rows import Rows
from ..state import State
from . import draws
from .terms import Terms, log_factors, look_up, normalise


def left_out(state: State, tables: Float[Array, "m r G"]) -> Callable[..., Terms]:
    """As `terms.complete`. With no unmixing, a gap's factor integrates to one."""
    at = look_up(tables, state.densities.origin)
    logs = jnp.log(jnp.abs(jnp.diagonal(state.to_grid, 0, 1, 2) * state.columns.scale[None]))

    def terms(x: Float[Array, "r k"]) -> Terms:
        gaps, seen = jnp.isnan(x), (~jnp.isnan(x)).astype(x.dtype)
        filled = jnp.where(gaps[None], state.means[..., None], x[None])
        sources = at(jax.vmap(project)(state.to_grid, state.means, filled), seen)
        return Terms(jnp.log(state.weights)[:, None] + logs @ seen + sources.logs, sources)

    return terms


def integrated(
    state: State, tables: Float[Array, "m r G"], most_gaps: int, n_draws: int
) -> Callable[..., Terms]:
    """As `terms.complete`, by importance sampling over each row's gaps."""
    factors, at = log_factors(state), look_up(tables, state.densities.origin)
    scale = state.columns.scale
    mixing = scale[None, :, None] * inverse(state.unmixing * scale[None, None])

    def terms(x: Float[Array, "r k"]) -> Terms:
        gaps, points = jnp.isnan(x), draws.points(x, most_gaps, n_draws, n_draws > FIT_DRAWS)
        each = jax.vmap(draws.draw, (None, None, None, 0, 0))
        drawn, log_weights = each(points, x, scale, state.means, state.unmixing)
        sources = at(
            (drawn / state.densities.scale[..., None, None]).reshape(*state.means.shape, -1)
        )
        shares, integrals = jax.vmap(normalise)(
            sources.logs.reshape(log_weights.shape) + log_weights
        )
        joint = factors[:, None] + integrals
        joint = jnp.where(gaps.all(0)[None], jnp.log(state.weights)[:, None], joint)
        filled = jnp.einsum("jab,jbdk->jadk", mixing, drawn) + state.means[..., None, None]
        completed = jnp.where(gaps[None, :, None], filled, x[None, :, None])
        return Terms(joint, sources, shares, completed)

    return terms


def expected_rows(state: State, x: Float[Array, "r k"], terms: Terms) -> Float[Array, "m r k"]:
    """The rows, with each component's conditional means in their gaps."""
    tables, origin, _ = state.densities
    away = jnp.where(state.columns.active[None], grid.moments(tables)[0] - origin, 0)
    means = (state.means + jnp.einsum("jab,jb->ja", inverse(state.to_grid), away))[..., None]
    if terms.shares is not None:
        drawn = (terms.completed * terms.shares[:, None]).sum(2)
        means = jnp.where(jnp.isnan(x).all(0)[None, None], means, drawn)
    return jnp.where(jnp.isnan(x)[None], means, x[None])


def completions(
    rows: Rows, state: State, drawn: list[Terms], p: Float[Array, "m n"]
) -> tuple[Any, Float[Array, "m l"]]:
    """Each component's own `Rows`, free of gaps, and its responsibilities for them."""
    to, (m, r), parts = fallback(rows, p, state), state.means.shape, []
    for group, terms in zip(rows.grouped(p.T), drawn, strict=True):
        X, own = jnp.broadcast_to(group.X, (m, *group.X.shape)), group.posterior.T
        if group.gaps:
            shares = _tilted(terms.shares, terms.completed, jnp.isnan(group.X.T), to, state)
            X = jnp.moveaxis(terms.completed, 1, -1).reshape(m, -1, r)
            own = (own[:, None] * shares).reshape(m, -1)
        parts.append((X, jnp.tile(group.weights, (m, X.shape[1] // len(group.X))), own))
    X, weights, own = (jnp.concatenate(each, 1) for each in zip(*parts, strict=True))
    return Rows(X, weights, rows.mesh, rows.axis), own


class Fallback(NamedTuple):
    """For each component and column."""

    means: Float[Array, "m r"]
    deviations: Float[Array, "m r"]
    share: Float[Array, "m r"]  # one for a column never seen, and falling as more of it is


def fallback(rows: Rows, responsibilities: Float[Array, "m n"], state: State) -> Fallback:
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


def _tilted(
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
    logs = control.fori_loop(len(scale), tilt, jnp.log(shares + TINY))
    odds = jnp.exp(logs - logs.max(1, keepdims=True))
    return odds / odds.sum(1, keepdims=True)
