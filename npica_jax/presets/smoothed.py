"""NSMM-ICA proper: a majorisation-minimisation algorithm for the smoothed objective.

The E-step reads N_h q. Once the start has set them, the bandwidths and grids stay put, and an
unmixing matrix is taken only if it lowers the majoriser.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import ica
from ..densities import Estimator, Table, kernels
from ..e_step.expectation import Expected, Members
from ..ica import fastica, guard, newton, whitening
from ..ica.whitening import Spread
from ..starts import kmeans, survey
from ..state import Component, State
from . import stopping
from .base import Preset, Updated, log_smoothed, with_bandwidths


def objective(
    state: State, marginals: Float[Array, "m r G"], log_likelihood: Float[Array, ""]
) -> Float[Array, ""]:
    # Each marginal integrates to one, so e_j integrates to its weight.
    return state.weights.sum() - log_likelihood


def density(c: Component, of: State | Members) -> Estimator:
    return kernels.estimator(c.bandwidths / c.scale, of.config)


def update(members: Members, c: Component, expected: Expected, marginals: Table) -> Updated:
    method, spread = ica.of(members.config), whitening.centre(members, c, expected.sums)
    refit = guard.refit(members, density)
    c, accepted = c.recentred(spread.mean), jnp.bool_(True)
    best = guard.unless_worse(members, refit(c), guard.judged(members, c, marginals, expected.fit))
    if method.rule:
        proposal = ica.rotate(members, method.whiten(members, c, spread), method.rule)
        best, accepted = guard.better(refit(proposal), best)
    elif method.entropy:
        best, accepted = newton.descend(members, best, refit, newton.at_unit_variance(spread))
    return best.component, accepted


def first(members: Members, c: Component, spread: Spread) -> Updated:
    method = ica.of(members.config)
    c = method.first(members, c, spread, members.columns.scale)
    if method.entropy:
        c = ica.rotate(members, c, fastica.by_negentropy)
    c = method.with_room(members, with_bandwidths(members, c))
    refit = guard.refit(members, density)
    best, accepted = refit(c), jnp.bool_(True)
    if method.rule:
        best, accepted = guard.better(refit(ica.rotate(members, c, method.rule)), best)
    elif method.entropy:
        best, accepted = newton.descend(members, best, refit, newton.rotation)
    return best.component, accepted


PRESET = Preset(
    survey=survey.with_rounding,
    start=kmeans.start,
    moments=whitening.moments,
    first=first,
    marginals=log_smoothed(density),
    statistic=whitening.moments,
    update=update,
    objective=objective,
    stop=stopping.objective_stalls,
    predictive=log_smoothed(density),
)
