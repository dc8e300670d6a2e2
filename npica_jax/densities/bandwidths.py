"""Bandwidths that a formula or the user sets."""

import jax.numpy as jnp

from ..component import Component

RATE = -0.2  # the best bandwidth falls as this power of the number of rows
_PAPER_FACTOR = 0.5


def by_rule(c: Component) -> Component:
    """`config.bandwidth`, or else the paper's rule of thumb."""
    if c.config.bandwidth is None:
        return c._replace(bandwidths=_PAPER_FACTOR * c.mass**RATE * c.scale)
    return c._replace(bandwidths=jnp.full_like(c.scale, c.config.bandwidth))
