"""The guard that makes a step descend.

A proposed matrix gets refitted densities, and is kept only if the majoriser is then no higher.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..runtime.loops import choose
from ..state import Component
from . import rules
from .e_step import Members
from .kernels import Kde, Table


class Candidate(NamedTuple):
    """A component with its densities fitted, and what is needed to compare it with another."""

    component: Component
    marginals: Float[Array, "r G"]  # log N_h q
    majoriser: Float[Array, ""]  # this component's part of it, up to a constant


Updated = tuple[Component, Bool[Array, ""]]  # the flag says whether a new matrix was accepted
# Gives a component the densities that suit its matrix best, by Proposition 1.
Refit = Callable[[Component], Candidate]
Density = Callable[[Component, Members], Kde]
Units = Callable[[Component], Float[Array, " r"]]  # the source units in one unit of each grid
Majorise = Callable[[Members, Component, Table, Float[Array, ""]], Candidate]


def better(proposal: Candidate, current: Candidate) -> tuple[Candidate, Bool[Array, ""]]:
    """The candidate to keep, and whether it is the proposal. A majoriser of NaN loses."""
    accepted = proposal.majoriser <= current.majoriser
    return choose(accepted, proposal, current), accepted


def unless_worse(members: Members, refitted: Candidate, current: Candidate) -> Candidate:
    """The refitted candidate, unless a user's density rule has made it worse.

    Step 4's own densities cannot raise the majoriser, so they need no comparison.
    """
    return better(refitted, current)[0] if members.config.density else refitted


def with_majoriser(
    members: Members, c: Component, marginals: Float[Array, "r G"], fit: Float[Array, ""]
) -> Candidate:
    """The component as a candidate. `fit` is the weighted sum of `marginals` at its rows."""
    return Candidate(c, marginals, -members.log_likelihood(c, fit) / members.n_rows)


def refit(
    members: Members,
    density: Density,
    majorise: Majorise = with_majoriser,
    units: Units = lambda c: c.scale,
) -> Refit:
    """The function that refits a component's densities, by Step 4 and any density rule."""

    def candidate(c: Component) -> Candidate:
        bins, drop = members.binned(c)
        unseen = jnp.reshape(members.unseen, (-1, 1))
        kde = density(c, members)
        logs = kde.estimate(bins)
        if members.config.density:
            logs, turned = rules.oriented(members, logs, units(c._replace(log_density=logs)))
            signs = jnp.where(turned, -1, 1).astype(logs.dtype)
            c = c._replace(unmixing=signs[:, None] * c.unmixing, origin=signs * c.origin)
            bins = jnp.where(turned[:, None], bins[:, ::-1], bins)
        c = c._replace(log_density=jnp.where(unseen, c.log_density, logs))
        marginals = kde.log_smoothed(c.log_density)
        return majorise(members, c, marginals, (bins * marginals).sum() - drop)

    return candidate
