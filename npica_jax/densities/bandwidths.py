"""Bandwidths: by the paper's rule, a fixed number, or a rule of the user's."""

import jax.numpy as jnp

from .. import custom
from ..component import Component, Members
from ..runtime.linalg import TINY
from . import blocks

RATE = -0.2  # the best bandwidth falls as this power of the number of rows
_PAPER_FACTOR = 0.5


def choose(members: Members, c: Component) -> Component:
    """The bandwidths that `config.bandwidth` gives to the component's present sources."""
    given = members.config.bandwidth
    if given is None:
        return c._replace(bandwidths=_PAPER_FACTOR * (members.mass + TINY) ** RATE * c.scale)
    if callable(given):
        h = jnp.where(members.unseen, c.scale, custom.bandwidths(members, c.mean, c.unmixing))
        return c._replace(bandwidths=blocks.pooled(h, members.config))
    return c._replace(bandwidths=jnp.full_like(c.scale, given))


def within_the_grids(members: Members, c: Component) -> Component:
    """With no unmixing, a user's bandwidth may dwarf its column. The grid must hold them both."""
    if members.config.ica != "none" or members.config.bandwidth is None:
        return c
    return c._replace(scale=jnp.where(members.unseen, c.scale, jnp.hypot(c.scale, c.bandwidths)))
