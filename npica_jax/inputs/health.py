"""Whether a state can go on, and its status if it cannot."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..runtime.trees import choose
from ..state import State, Status

_EMPTY = 1e-3  # a component with fewer rows' worth of membership than this has emptied


def ended_well(status: Int[Array, "*each"]) -> Bool[Array, "*each"]:
    """Whether a run converged or ran out of steps, and did not fail."""
    return status <= Status.MAX_ITER


def is_finite(state: State) -> Bool[Array, ""]:
    # Every other field feeds into one of these.
    parts = state.weights, state.means, state.unmixing, state.densities.log_density
    return jnp.isfinite(jnp.concatenate([part.ravel() for part in parts])).all()


def with_status(
    state: State, before: Float[Array, " m"], mass: Float[Array, " m"], singular: Bool[Array, ""]
) -> State:
    """A component that had no weight before is spare, and may stay empty if that does no harm."""
    broken = singular | ~is_finite(state)
    emptied = ((mass < _EMPTY) & (broken | (before > 0))).any()
    status = jnp.where(broken, Status.SINGULAR, Status.RUNNING)
    status = jnp.where(emptied, Status.EMPTY_COMPONENT, status)
    return dataclasses.replace(state, status=status.astype(jnp.int32))


def flag_invalid(state: State, valid: Bool[Array, ""]) -> State:
    status = jnp.where(valid, state.status, jnp.int32(Status.INVALID_INPUT))
    return dataclasses.replace(state, status=status)


def unless_failed(new: State, old: State) -> State:
    """`new`, or else `old` frozen with the first failure's status."""
    status = jnp.where(old.status == Status.RUNNING, new.status, old.status)
    return dataclasses.replace(choose(status == Status.RUNNING, new, old), status=status)
