"""Whether a state can go on, and its status if it cannot."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .state import State, Status

_EMPTY = 1e-3  # a component with fewer rows' worth of responsibility than this has emptied


def ended_well(status: Int[Array, "*each"]) -> Bool[Array, "*each"]:
    """Whether a run converged or ran out of steps, and did not fail."""
    return status <= Status.MAX_ITER


def is_finite(state: State) -> Bool[Array, ""]:
    # Every other field feeds into one of these, and a singular covariance makes them infinite.
    # Normalising a density spreads a NaN to all its nodes.
    each = (
        state.means + state.unmixing.sum(2) + state.bandwidths + state.densities.log_density[..., 0]
    )
    return jnp.isfinite(each + state.weights[:, None]).all()


def status(
    new: State, old: State, mass: Float[Array, " m"], valid: Bool[Array, ""]
) -> Int[Array, ""]:
    """The first failure, if there has been one.

    A component that had no weight in `old` is unused, and may stay empty if that does no harm.
    """
    broken = ~is_finite(new)
    emptied = ((mass < _EMPTY) & (broken | (old.weights > 0))).any()
    found = jnp.where(broken, Status.SINGULAR, Status.RUNNING)
    found = jnp.where(emptied, Status.EMPTY_COMPONENT, found)
    found = jnp.where(old.status == Status.RUNNING, found, old.status)
    return jnp.where(valid, found, Status.INVALID_INPUT).astype(jnp.int32)
