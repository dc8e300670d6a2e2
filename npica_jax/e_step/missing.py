"""The mixture's terms for rows with missing values.

With no unmixing, a missing value's factor is left out of the density. Otherwise it is integrated
out by importance sampling.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..densities import grid
from ..runtime.linalg import inverse, project
from ..runtime.rows import Rows
from ..state import State
from . import tempering
from .terms import Terms, log_factors, look_up, normalise


def left_out(state: State, tables: Float[Array, "m r G"]) -> Callable[..., Terms]:
    """Like `terms.complete`, for no unmixing, where a missing value's factor integrates to one."""
    at = look_up(tables, state.densities.origin)
    logs = jnp.log(jnp.abs(jnp.diagonal(state.to_grid, 0, 1, 2) * state.columns.scale[None]))

    def terms(x: Float[Array, "r k"]) -> Terms:
        missing, seen = jnp.isnan(x), (~jnp.isnan(x)).astype(x.dtype)
        filled = jnp.where(missing[None], state.means[..., None], x[None])
        sources = at(jax.vmap(project)(state.to_grid, state.means, filled), seen)
        return Terms(jnp.log(state.weights)[:, None] + logs @ seen + sources.logs, sources)

    return terms


def integrated(
    rows: Rows, state: State, tables: Float[Array, "m r G"], n_draws: int
) -> Callable[..., Terms]:
    """Like `terms.complete`, by importance sampling over each row's missing values."""
    factors, scale = log_factors(state), state.columns.scale
    mixing = scale[None, :, None] * inverse(state.unmixing * scale[None, None])

    def terms(x: Float[Array, "r k"]) -> Terms:
        missing, drawn = jnp.isnan(x), tempering.sample(rows, x, state, tables, n_draws)
        shares, integrals = jax.vmap(normalise)(drawn.logs + drawn.log_weights)
        joint = factors[:, None] + integrals
        joint = jnp.where(missing.all(0)[None], jnp.log(state.weights)[:, None], joint)
        filled = jnp.einsum("jab,jbdk->jadk", mixing, drawn.sources) + state.means[..., None, None]
        completed = jnp.where(missing[None, :, None], filled, x[None, :, None])
        return Terms(joint, None, shares, completed)

    return terms


def expected_rows(state: State, x: Float[Array, "r k"], terms: Terms) -> Float[Array, "m r k"]:
    """The rows, with each missing value replaced by its conditional mean in each component."""
    tables, origin, _ = state.densities
    away = jnp.where(state.columns.active[None], grid.moments(tables)[0] - origin, 0)
    means = (state.means + jnp.einsum("jab,jb->ja", inverse(state.to_grid), away))[..., None]
    if terms.shares is not None:
        drawn = (terms.completed * terms.shares[:, None]).sum(2)
        means = jnp.where(jnp.isnan(x).all(0)[None, None], means, drawn)
    return jnp.where(jnp.isnan(x)[None], means, x[None])
