"""The guarded M-step: a rule proposes, densities are refitted, and the lower majoriser stays."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..component import Component, Members
from ..densities import kernels, shrunk
from ..runtime.linalg import log_det
from ..runtime.trees import choose
from . import penalty


class Candidate(NamedTuple):
    component: Component
    marginals: Float[Array, "r G"]  # log N_h q
    majoriser: Float[Array, ""]  # this component's part of it, up to a constant


# Gives a component the densities that suit its matrix best, by Proposition 1.
Refit = Callable[[Component], Candidate]


def better(proposal: Candidate, current: Candidate) -> tuple[Candidate, Bool[Array, ""]]:
    """The one to keep, and whether it is the proposal. A majoriser of NaN loses."""
    accepted = proposal.majoriser <= current.majoriser
    return choose(accepted, proposal, current), accepted


def judged(
    members: Members, c: Component, marginals: Float[Array, "r G"], fit: Float[Array, ""]
) -> Candidate:
    """`fit` is the weighted sum of `marginals` at the rows."""
    standard = c.to_grid * members.columns.scale[None]
    likelihood = fit + members.mass * log_det(standard)
    if members.observed is not None:
        likelihood += (members.observed - members.mass) @ jnp.log(jnp.diagonal(standard))
    return Candidate(c, marginals, -likelihood / members.n_rows)


def judged_with_penalty(
    members: Members, c: Component, marginals: Float[Array, "r G"], fit: Float[Array, ""]
) -> Candidate:
    charge = penalty.charge(c, marginals, members.columns, members.config)
    return Candidate(c, marginals, judged(members, c, marginals, fit).majoriser + charge)


def refit(members: Members, widths: Float[Array, " r"]) -> Refit:
    """By the paper's kernel estimate, of these bandwidths on the grid."""
    smooth = kernels.smoother(widths, members.config)

    def candidate(c: Component) -> Candidate:
        bins, drop = kernels.binned(members, c)
        c = kernels.estimate(members, c, bins, smooth)
        marginals = kernels.log_smoothed(c.log_density, smooth)
        return judged(members, c, marginals, (bins * marginals).sum() - drop)

    return candidate


def refit_with_penalty(members: Members, widths: Float[Array, " r"]) -> Refit:
    """By the default's estimate, which is shrunk toward the reference density."""
    smooth, active = shrunk.smoother(widths, members.config), members.columns.active

    def candidate(c: Component) -> Candidate:
        bins, drop = kernels.binned(members, c)
        rows = members.config.shrinkage * c.penalty.reference_share * members.n_rows
        q = shrunk.estimate(bins, rows, smooth, active)
        c, marginals = c._replace(log_density=jnp.log(q)), shrunk.log_smoothed(q, smooth, active)
        return judged_with_penalty(members, c, marginals, (bins * marginals).sum() - drop)

    return candidate
