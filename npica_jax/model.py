"""The mixture's density on a block of rows, in the parts that fitting and prediction share."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .densities import grid, kernels
from .runtime.linalg import log_det, project
from .state import State


def standard_sources(state: State, x: Float[Array, "r k"]) -> Float[Array, "m r k"]:
    """A block's sources in every component, in the units of the grids."""
    return jax.vmap(project, (0, 0, None))(state.to_grid, state.means, x)


def log_factors(state: State) -> Float[Array, " m"]:
    """Each component's log weight plus its log Jacobian."""
    scale = state.columns.scale
    jacobians = log_det(state.to_grid * scale[None, None]) - jnp.log(scale).sum()
    return jnp.log(state.weights) + jacobians


def log_products(
    state: State, tables: Float[Array, "m r G"], v: Float[Array, "m r k"]
) -> Float[Array, "m k"]:
    """The log of the product of each component's marginals, at `standard_sources`."""
    return grid.interpolate(tables, v + state.densities.origin[..., None]).sum(1)


def pinned(joint: Float[Array, "m k"], labels: Int[Array, " k"] | None) -> Float[Array, "m k"]:
    """The logs, with every component but its own ruled out for a labelled row."""
    if labels is None:
        return joint
    allowed = (labels[None] < 0) | (labels[None] == jnp.arange(len(joint))[:, None])
    return jnp.where(allowed, joint, -jnp.inf)


def normalise(joint: Float[Array, "m k"]) -> tuple[Float[Array, "m k"], Float[Array, " k"]]:
    """Memberships, and the log of their normaliser."""
    peak = jax.lax.stop_gradient(joint.max(0))
    odds = jnp.exp(joint - peak[None])
    total = odds.sum(0)
    return odds / total[None], peak + jnp.log(total)


def log_marginals(state: State) -> Float[Array, "m r G"]:
    """log q."""
    return state.densities.log_density


def log_smoothed_marginals(state: State) -> Float[Array, "m r G"]:
    """log N_h q, from the densities and bandwidths alone."""

    def one(log_density: Float[Array, "r G"], h: Float[Array, " r"]) -> Float[Array, "r G"]:
        return kernels.log_smoothed(log_density, kernels.shared(h, state.config))

    return jax.vmap(one)(state.densities.log_density, state.bandwidths / state.densities.scale)
