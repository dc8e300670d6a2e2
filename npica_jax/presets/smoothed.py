"""NSMM-ICA proper: a majorisation-minimisation algorithm for the smoothed objective.

The E-step reads N_h q. Once the start has set them, the bandwidths and grids stay put, and an
unmixing matrix is taken only if it lowers the majoriser.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import ica, model
from ..component import Component, Members
from ..densities import bandwidths
from ..e_step.expectation import Expected
from ..ica import fastica, guard, newton, whitening
from ..ica.whitening import Spread
from ..starts import kmeans, survey
from ..state import State
from . import stopping
from .base import Preset


def objective(
    state: State, marginals: Float[Array, "m r G"], log_likelihood: Float[Array, ""]
) -> Float[Array, ""]:
    # Each marginal integrates to one, so e_j integrates to its weight.
    return state.weights.sum() - log_likelihood


def update(
    members: Members, c: Component, expected: Expected, marginals: Float[Array, "r G"]
) -> tuple[Component, Bool[Array, ""]]:
    spread = whitening.centre(members, c, expected.sums)
    refit = guard.refit(members, c.bandwidths / c.scale)
    best, accepted = refit(c.recentred(spread.mean)), jnp.bool_(True)
    if members.config.ica == "entropy":
        best, accepted = newton.descend(members, best, refit, newton.at_unit_variance(spread))
    elif members.config.ica != "none":
        proposal = ica.rotate(members, whitening.whiten(members, c, spread))
        best, accepted = guard.better(refit(proposal), best)
    return best.component, accepted


def first(members: Members, c: Component, spread: Spread) -> tuple[Component, Bool[Array, ""]]:
    c = whitening.symmetric(members, whitening.whiten(members, c, spread), members.columns.scale)
    if members.config.ica == "entropy":
        c = ica.rotate(members, c, fastica.by_negentropy)
    c = bandwidths.within_the_grids(members, bandwidths.choose(members, c))
    refit = guard.refit(members, c.bandwidths / c.scale)
    best, accepted = refit(c), jnp.bool_(True)
    if members.config.ica == "entropy":
        best, accepted = newton.descend(members, best, refit, newton.rotation)
    elif members.config.ica != "none":
        best, accepted = guard.better(refit(ica.rotate(members, c)), best)
    return best.component, accepted


PRESET = Preset(
    survey=survey.with_rounding,
    start=kmeans.start,
    moments=whitening.moments,
    first=first,
    marginals=model.log_smoothed_marginals,
    statistic=whitening.moments,
    update=update,
    objective=objective,
    stop=stopping.objective_stalls,
    predictive=model.log_smoothed_marginals,
)
