"""Step 3: centring, whitening, the rules that propose a rotation, and the guard on them."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float

from .. import custom
from ..component import Component, Members
from ..runtime.linalg import restrict
from . import fastica, ics

# From the rows, their mean and a whitener, to a rotation of the whitened sources.
Rule = Callable[[Members, Float[Array, " r"], Float[Array, "r r"]], Float[Array, "r r"]]
_RULES: dict[Any, Rule] = {"fastica": fastica.rotation, "ics": ics.rotation}


def rotate(members: Members, c: Component, rule: Rule | None = None) -> Component:
    """Step 3c: turn a whitened component by `rule`, or else by the one that `config.ica` gives."""
    rule = rule or _RULES.get(members.config.ica, custom.rotation)
    rotation = restrict(rule(members, c.mean, c.to_grid), members.columns.active)
    return c._replace(unmixing=c.scale[:, None] * (rotation @ c.to_grid))
