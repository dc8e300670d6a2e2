"""Step 3: centring, whitening and unmixing.

Each value of `Config.ica` is a module here. Its `unmix(component)` is given a whitened component
and returns an unmixing matrix.
"""

import importlib
from collections.abc import Callable

from jaxtyping import Array, Float

from ..component import Component, Rule
from ..densities import kernels

Accept = Callable[[Component, Float[Array, "r r"]], Component]


def always(c: Component, unmixing: Float[Array, "r r"]) -> Component:
    """Take the matrix, and bin its sources for Step 4."""
    return kernels.binned(c._replace(unmixing=unmixing))[0]


def as_configured(accept: Accept = always, **own: Rule) -> Rule:
    """Step 3c: `config.ica` proposes a matrix for `accept`, unless it has a rule in `own`."""

    def rule(c: Component) -> Component:
        if c.config.ica in own:
            return own[c.config.ica](c)
        return accept(c, importlib.import_module(f".{c.config.ica}", __name__).unmix(c))

    return rule
