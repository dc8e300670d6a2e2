"""Bandwidths that a formula or the user sets."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..component import Component
from ..runtime.linalg import TINY
from ..state import State

_RATE = -0.2  # the best bandwidth falls as this power of the number of rows
_PAPER_FACTOR = 0.5


def by_rule(c: Component) -> Component:
    """`config.bandwidth`, or else the paper's rule of thumb."""
    if c.config.bandwidth is None:
        return c._replace(bandwidths=_PAPER_FACTOR * (c.mass + TINY) ** _RATE * c.scale)
    return c._replace(bandwidths=jnp.full_like(c.scale, c.config.bandwidth))


def for_more_rows(state: State, n_rows: Float[Array, ""]) -> State:
    """A state fitted to a subsample, with the rule's bandwidths for all the rows."""
    factor = 1 if state.config.bandwidth else (n_rows / jnp.maximum(state.n_rows, 1)) ** _RATE
    # A step size of zero has the next step renew the densities, whatever that costs.
    solver = state.solver._replace(step_size=jnp.zeros_like(state.weights))
    bandwidths = factor * state.bandwidths
    return dataclasses.replace(state, bandwidths=bandwidths, n_rows=n_rows, solver=solver)
