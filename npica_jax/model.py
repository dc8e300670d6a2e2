"""The mixture's density on a block of rows, in the parts that fitting and prediction share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .densities import grid, kernels
from .runtime.linalg import fold, log_det, once, project
from .state import State


class Sources(NamedTuple):
    """A block's sources in the units of the grids, for one component or stacked for all."""

    centred: Float[Array, "... r k"]
    on_grid: Float[Array, "... r k"]
    logs: Float[Array, "... k"]  # the sum of their log densities
    scores: Float[Array, "... r k"]  # minus the slopes of those
    seen: Any  # (..., r, k): zero at a gap that is left out, and otherwise one; or None


def standard_sources(state: State, x: Float[Array, "r k"]) -> Float[Array, "m r k"]:
    """A block's sources in every component, in the units of the grids."""
    return jax.vmap(project, (0, 0, None))(state.to_grid, state.means, x)


def log_factors(state: State) -> Float[Array, " m"]:
    """Each component's log weight plus its log Jacobian, from standardised columns."""
    return jnp.log(state.weights) + log_det(state.to_grid * state.columns.scale[None, None])


def look_up(tables: Float[Array, "*m r G"], origin: Float[Array, "*m r"]) -> Callable[..., Sources]:
    """From sources about their means, and which of them were seen, to their densities."""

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
    """The logs, with every component but its own ruled out for a labelled row."""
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


def log_marginals(state: State) -> Float[Array, "m r G"]:
    """log q."""
    return state.densities.log_density


def log_smoothed_marginals(state: State) -> Float[Array, "m r G"]:
    """log N_h q, from the densities and bandwidths alone."""

    def one(log_density: Float[Array, "r G"], h: Float[Array, " r"]) -> Float[Array, "r G"]:
        return kernels.log_smoothed(log_density, kernels.smoother(h, state.config))

    return jax.vmap(one)(state.densities.log_density, state.bandwidths / state.densities.scale)
