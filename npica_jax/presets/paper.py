"""The algorithm as Zhu and Hunter published it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import ica
from ..densities import Table
from ..e_step.expectation import Expected, Members
from ..ica import fastica, guard, newton, whitening
from ..ica.whitening import Spread
from ..starts import kmeans, survey
from ..state import Component, State
from . import smoothed, stopping
from .base import Preset, Updated, log_marginals, with_bandwidths


def objective(
    state: State, marginals: Float[Array, "m r G"], log_likelihood: Float[Array, ""]
) -> Float[Array, ""]:
    return -log_likelihood


def update(members: Members, c: Component, expected: Expected, marginals: Table) -> Updated:
    spread = whitening.centre(members, c, expected.sums)  # Step 3a
    c = ica.of(members.config).whiten(members, c, spread, strict=True)  # Step 3b
    return _from_white(members, c)


def first(members: Members, c: Component, spread: Spread) -> Updated:
    method = ica.of(members.config)
    c = method.first(members, c, spread, jnp.ones_like(c.scale), strict=True)
    if method.entropy:
        c = ica.rotate(members, c, fastica.by_negentropy)
    return _from_white(members, c)


def _from_white(members: Members, c: Component) -> Updated:
    method, accepted = ica.of(members.config), jnp.bool_(True)
    if method.rule:  # Step 3c
        c = ica.rotate(members, c, method.rule)
    elif method.entropy:
        c = with_bandwidths(members, c)
        refit = guard.refit(members, smoothed.density)
        (c, _, _), accepted = newton.descend(members, refit(c), refit, newton.rotation)
    c = method.with_room(members, with_bandwidths(members, c))  # Step 4
    c = guard.refit(members, smoothed.density)(c).component
    return whitening.unless_collapsed(members, c), accepted


PRESET = Preset(
    survey=survey.as_given,
    start=kmeans.start,
    moments=whitening.moments,
    first=first,
    marginals=log_marginals,
    statistic=whitening.moments,
    update=update,
    objective=objective,
    stop=stopping.weights_settle,
    predictive=log_marginals,
    smoothed=smoothed.PRESET,
)
