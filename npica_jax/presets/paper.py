"""The algorithm as Zhu and Hunter published it."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import ica, model
from ..component import Component, Members
from ..densities import bandwidths, kernels
from ..e_step.expectation import Expected
from ..ica import fastica, guard, newton, whitening
from ..ica.whitening import Spread
from ..starts import kmeans, survey
from ..state import State
from . import smoothed, stopping
from .base import Preset


def objective(
    state: State, marginals: Float[Array, "m r G"], log_likelihood: Float[Array, ""]
) -> Float[Array, ""]:
    return -log_likelihood


def update(
    members: Members, c: Component, expected: Expected, marginals: Float[Array, "r G"]
) -> tuple[Component, Bool[Array, ""]]:
    spread = whitening.centre(members, c, expected.sums)  # Step 3a
    return _from_white(members, whitening.whiten(members, c, spread, strict=True))  # Step 3b


def first(members: Members, c: Component, spread: Spread) -> tuple[Component, Bool[Array, ""]]:
    c = whitening.whiten(members, c, spread, strict=True)
    c = whitening.symmetric(members, c, jnp.ones_like(c.scale))
    if members.config.ica == "entropy":
        c = ica.rotate(members, c, fastica.by_negentropy)
    return _from_white(members, c)


def _from_white(members: Members, c: Component) -> tuple[Component, Bool[Array, ""]]:
    accepted = jnp.bool_(True)
    if members.config.ica == "entropy":  # Step 3c
        c = bandwidths.choose(members, c)
        refit = guard.refit(members, c.bandwidths / c.scale)
        (c, _, _), accepted = newton.descend(members, refit(c), refit, newton.rotation)
    elif members.config.ica != "none":
        c = ica.rotate(members, c)
    c = bandwidths.within_the_grids(members, bandwidths.choose(members, c))  # Step 4
    smooth = kernels.smoother(c.bandwidths / c.scale, members.config)
    c = kernels.estimate(members, c, kernels.binned(members, c)[0], smooth)
    return whitening.unless_collapsed(members, c), accepted


PRESET = Preset(
    survey=survey.as_given,
    start=kmeans.start,
    moments=whitening.moments,
    first=first,
    marginals=model.log_marginals,
    statistic=whitening.moments,
    update=update,
    objective=objective,
    stop=stopping.weights_settle,
    predictive=model.log_marginals,
    smoothed=smoothed.PRESET,
)
