"""The mixture's density on a block of rows, in the parts that fitting and prediction share."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .densities import grid, kernels
from .runtime.linalg import log_det, project
from .runtime.rows import Rows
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


def log_joint(
    state: State, tables: Float[Array, "m r G"]
) -> Callable[[Float[Array, "m r k"]], Float[Array, "m k"]]:
    """From `standard_sources` to the log of each weight times its density under `tables`."""
    factors = log_factors(state)
    return lambda v: factors[:, None] + log_products(state, tables, v)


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


def mean_log_likelihood(
    rows: Rows, state: State, tables: Float[Array, "m r G"]
) -> Float[Array, ""]:
    """The weighted mean of the log normalisers under `tables`."""
    joint = log_joint(state, tables)
    total, n = rows.sum(lambda x, w: (w @ normalise(joint(standard_sources(state, x)))[1], w.sum()))
    return total / n
