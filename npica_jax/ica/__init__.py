"""Step 3: centring, whitening, the rules that propose a matrix, and the guard on them.

`of` says what each value of `Config.ica` stands for, so that no preset need ask.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..config import Config
from ..e_step.expectation import Members
from ..runtime.linalg import restrict
from ..state import Component
from . import fastica, ics, rules, whitening
from .whitening import Spread

# From the rows, their mean and a whitener, to a rotation of the whitened sources.
Rule = Callable[[Members, Float[Array, " r"], Float[Array, "r r"]], Float[Array, "r r"]]


class Method:
    """Sources that may be any combinations of the columns, and are of unit variance.

    They are turned by a `rule`, or else by Newton's method on their `entropy`.
    """

    def __init__(self, rule: Rule | None = None, entropy: bool = False) -> None:
        self.rule, self.entropy = rule, entropy

    def first(
        self, members: Members, c: Component, spread: Spread, units: Any, strict: bool = False
    ) -> Component:
        """Step 3b with no earlier matrix: the symmetric whitener of columns in these units."""
        return whitening.symmetric(members, whitening.whiten(members, c, spread, strict), units)

    def whiten(
        self, members: Members, c: Component, spread: Spread, strict: bool = False
    ) -> Component:
        """Step 3b."""
        return whitening.whiten(members, c, spread, strict)

    def allowed(self, change: Float[Array, "r r"]) -> Float[Array, "r r"]:
        """The part of a relative change to the matrix that may be made."""
        return change

    def in_units(self, c: Component, scale: Float[Array, " r"]) -> Component:
        """The same density, with this many source units to each of the grid's."""
        return c._replace(unmixing=scale[:, None] * c.to_grid, scale=scale)

    def with_room(self, members: Members, c: Component) -> Component:
        """On grids that hold a bandwidth of the user's as well as the sources."""
        return c


class Fixed(Method):
    """Sources that stay as they are, but for their scales. The start's are symmetrically white."""

    def whiten(
        self, members: Members, c: Component, spread: Spread, strict: bool = False
    ) -> Component:
        variances = jnp.where(members.columns.active, jnp.diagonal(spread.covariance), 1)
        unmixing = c.unmixing / jnp.sqrt(variances)[:, None]
        return c._replace(mean=spread.mean, origin=jnp.zeros_like(c.origin), unmixing=unmixing)

    def allowed(self, change: Float[Array, "r r"]) -> Float[Array, "r r"]:
        return jnp.diag(jnp.diagonal(change))


class NoUnmixing(Fixed):
    """Sources that are the columns, in their own units. Only their grids stretch."""

    def first(
        self, members: Members, c: Component, spread: Spread, units: Any, strict: bool = False
    ) -> Component:
        return self.whiten(members, c, spread)

    def whiten(
        self, members: Members, c: Component, spread: Spread, strict: bool = False
    ) -> Component:
        variances = jnp.maximum(jnp.diagonal(spread.covariance), 0)
        scale = c.scale * jnp.sqrt(jnp.where(members.columns.active, variances, 1))
        return c._replace(mean=spread.mean, origin=jnp.zeros_like(c.origin), scale=scale)

    def in_units(self, c: Component, scale: Float[Array, " r"]) -> Component:
        eye = jnp.eye(len(scale), dtype=scale.dtype)
        return c._replace(unmixing=eye, scale=1 / jnp.diagonal(c.to_grid))

    def with_room(self, members: Members, c: Component) -> Component:
        if members.config.bandwidth is None:
            return c
        return c._replace(
            scale=jnp.where(members.unseen, c.scale, jnp.hypot(c.scale, c.bandwidths))
        )


_METHODS: dict[Any, Method] = {
    "entropy": Method(entropy=True),
    "fastica": Method(fastica.rotation),
    "ics": Method(ics.rotation),
    "fixed": Fixed(),
    "none": NoUnmixing(),
}


def of(config: Config) -> Method:
    return Method(rules.rotation) if callable(config.ica) else _METHODS[config.ica]


def rotate(members: Members, c: Component, rule: Rule) -> Component:
    """Step 3c: turn a whitened component."""
    rotation = restrict(rule(members, c.mean, c.to_grid), members.columns.active)
    return c._replace(unmixing=c.scale[:, None] * (rotation @ c.to_grid))
