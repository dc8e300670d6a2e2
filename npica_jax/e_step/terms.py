"""The mixture's terms for a block of rows. Fitting and prediction both use these.

The densities are those of standardised columns, so that their floating-point error does not depend
on the units of X.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..densities import grid
from ..runtime.linalg import fold, log_det, once, project
from ..state import State


class Sources(NamedTuple):
    """A block's sources in the units of the grids, for one component or stacked for all."""

    centred: Float[Array, "... r k"]
    on_grid: Float[Array, "... r k"]
    logs: Float[Array, "... k"]  # the sum of their log densities
    scores: Float[Array, "... r k"]  # minus the slopes of the log densities
    seen: Any  # (..., r, k): one where observed, if missing values are left out; or None


class Terms(NamedTuple):
    """The terms of k rows. If missing values are drawn, each row has D completions."""

    joint: Float[Array, "m k"]  # log(weight * density of the row's observed values)
    sources: Any  # each component's `Sources`, of the rows or of their completions
    shares: Any = None  # (m, D, k): each completion's share of its row
    completed: Any = None  # (m, r, D, k): the completions
    errors: Any = None  # (r, k): the error variances of cells that lie on point masses


def complete(state: State, tables: Float[Array, "m r G"]) -> Callable[..., Terms]:
    """The function from a block of complete rows to its terms, given the log density `tables`."""
    factors, at = log_factors(state), look_up(tables, state.densities.origin)

    def terms(x: Float[Array, "r k"]) -> Terms:
        sources = at(jax.vmap(project, (0, 0, None))(state.to_grid, state.means, x))
        return Terms(factors[:, None] + sources.logs, sources)

    return terms


def log_factors(state: State) -> Float[Array, " m"]:
    """Each component's log weight plus its log Jacobian, from standardised columns."""
    return jnp.log(state.weights) + log_det(state.to_grid * state.columns.scale[None, None])


def look_up(tables: Float[Array, "*m r G"], origin: Float[Array, "*m r"]) -> Callable[..., Sources]:
    """The function from centred sources, and which of them were observed, to their `Sources`."""

    def at(centred: Float[Array, "*m r k"], seen: Any = None) -> Sources:
        on_grid = centred + origin[..., None]
        logs, slopes = grid.interpolate_with_slopes(tables, on_grid)
        seen = None if seen is None else jnp.broadcast_to(seen, logs.shape)
        return Sources(
            centred,
            on_grid,
            once(fold(lax.add, logs if seen is None else logs * seen, -2)),
            once(-slopes),
            seen,
        )

    return at


def pinned(joint: Float[Array, "m k"], labels: Int[Array, " k"] | None) -> Float[Array, "m k"]:
    """Rule out every component but its own for a labelled row."""
    if labels is None:
        return joint
    allowed = (labels[None] < 0) | (labels[None] == jnp.arange(len(joint))[:, None])
    return jnp.where(allowed, joint, -jnp.inf)


def normalise(joint: Float[Array, "m k"]) -> tuple[Float[Array, "m k"], Float[Array, " k"]]:
    """Responsibilities, and the log of their normaliser."""
    peak = fold(lax.max, lax.stop_gradient(joint))
    odds = jnp.exp(joint - peak[None])
    total = fold(lax.add, odds)
    return odds / total[None], peak + jnp.log(total)
