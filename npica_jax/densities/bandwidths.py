"""Bandwidths that a formula or the user sets."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..component import Component
from ..config import Config

RATE = -0.2  # the best bandwidth falls as this power of the number of rows
_PAPER_FACTOR = 0.5


def by_rule(c: Component) -> Component:
    """`config.bandwidth`, or else the paper's rule of thumb."""
    if c.config.bandwidth is None:
        return c._replace(bandwidths=_PAPER_FACTOR * c.mass**RATE * c.scale)
    return c._replace(bandwidths=jnp.full_like(c.scale, c.config.bandwidth))


def shared_width(widths: Float[Array, " r"], config: Config) -> Float[Array, "..."]:
    """One width for all of a component's sources, so that one kernel serves them.

    Under `by_rule` they differ in grid units only if a fixed bandwidth meets raw columns.
    """
    return widths if config.bandwidth is not None and config.ica == "none" else widths.mean()


def own_widths(widths: Float[Array, " r"], config: Config) -> Float[Array, " r"]:
    return widths
