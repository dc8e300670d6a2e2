"""Step 3: centring, whitening and unmixing.

Each value of `Config.ica` is a module here. Its rule `unmix` is given a whitened component, and
renews the unmixing matrix.
"""

import importlib

from ..component import Component, Rule
from ..densities import kernels


def bin_sources(c: Component) -> Component:
    """Take the matrix as it is, and bin its sources for Step 4."""
    binned, _ = kernels.binned(c)
    return binned


def as_configured(accept: Rule = bin_sources, **own: Rule) -> Rule:
    """Step 3c: `config.ica` proposes a matrix for `accept`, unless it has a rule in `own`."""

    def rule(c: Component) -> Component:
        if c.config.ica in own:
            return own[c.config.ica](c)
        return accept(importlib.import_module(f".{c.config.ica}", __name__).unmix(c))

    return rule
