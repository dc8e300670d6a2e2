"""The guarded M-step: a rule proposes, densities are refitted, and the lower majoriser stays."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..densities import Estimator, Table
from ..e_step.expectation import Members
from ..runtime.linalg import log_det
from ..runtime.loops import choose
from ..state import Component
from . import rules


class Candidate(NamedTuple):
    component: Component
    marginals: Float[Array, "r G"]  # log N_h q
    majoriser: Float[Array, ""]  # this component's part of it, up to a constant


# Gives a component the densities that suit its matrix best, by Proposition 1.
Refit = Callable[[Component], Candidate]
Density = Callable[[Component, Members], Estimator]
Units = Callable[[Component], Float[Array, " r"]]  # of each source, to one of its grid's
Judge = Callable[[Members, Component, Table, Float[Array, ""]], Candidate]


def better(proposal: Candidate, current: Candidate) -> tuple[Candidate, Bool[Array, ""]]:
    """The one to keep, and whether it is the proposal. A majoriser of NaN loses."""
    accepted = proposal.majoriser <= current.majoriser
    return choose(accepted, proposal, current), accepted


def unless_worse(members: Members, refitted: Candidate, current: Candidate) -> Candidate:
    """Step 4's own densities cannot raise the majoriser. A user's can, and so are guarded too."""
    return better(refitted, current)[0] if members.config.density else refitted


def judged(
    members: Members, c: Component, marginals: Float[Array, "r G"], fit: Float[Array, ""]
) -> Candidate:
    """`fit` is the weighted sum of `marginals` at the rows."""
    standard = c.to_grid * members.columns.scale[None]
    likelihood = fit + members.mass * log_det(standard)
    if members.observed is not None:
        likelihood += (members.observed - members.mass) @ jnp.log(jnp.diagonal(standard))
    return Candidate(c, marginals, -likelihood / members.n_rows)


def refit(
    members: Members, density: Density, judge: Judge = judged, units: Units = lambda c: c.scale
) -> Refit:
    """By Step 4's estimate, or what the user's rule makes of that."""

    def candidate(c: Component) -> Candidate:
        bins, drop = members.binned(c)
        unseen = jnp.reshape(members.unseen, (-1, 1))
        estimator = density(c, members)
        logs = estimator.estimate(bins)
        if members.config.density:
            logs, turned = rules.oriented(members, logs, units(c._replace(log_density=logs)))
            signs = jnp.where(turned, -1, 1).astype(logs.dtype)
            c = c._replace(unmixing=signs[:, None] * c.unmixing, origin=signs * c.origin)
            bins = jnp.where(turned[:, None], bins[:, ::-1], bins)
        c = c._replace(log_density=jnp.where(unseen, c.log_density, logs))
        marginals = estimator.log_smoothed(c.log_density)
        return judge(members, c, marginals, (bins * marginals).sum() - drop)

    return candidate
