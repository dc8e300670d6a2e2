"""The algorithm as Zhu and Hunter published it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..densities import Table
from ..e_step.members import Members
from ..ica import guard, methods, newton, whitening
from ..ica.methods import Updated
from ..ica.whitening import Spread
from ..starts import column_stats, kmeans
from ..state import Component, State
from . import smoothed, stopping
from .base import UNSMOOTHED, Initialisation, Objective, Preset, log_marginals, with_bandwidths


def objective(
    state: State, marginals: Float[Array, "m r G"], log_likelihood: Float[Array, ""]
) -> Float[Array, ""]:
    return -log_likelihood


def update(members: Members, c: Component, marginals: Table) -> Updated:
    spread = whitening.centre(members, c, members.sums)  # Step 3a
    c = methods.of(members.config).whiten(members, c, spread, strict=True)  # Step 3b
    return _from_white(members, c)


def first(members: Members, c: Component, spread: Spread) -> Updated:
    method = methods.of(members.config)
    c = method.first_whitener(members, c, spread, jnp.ones_like(c.scale), strict=True)
    return _from_white(members, method.first_rotation(members, c))


def _from_white(members: Members, c: Component) -> Updated:
    method, refit = methods.of(members.config), guard.refit(members, smoothed.density)
    problem = methods.from_white(members, c, refit, newton.rotation, guarded=False)
    problem = problem._replace(baseline=lambda: refit(with_bandwidths(members, c)))
    c, accepted = method.propose(problem)  # Step 3c
    c = refit(method.widened(members, with_bandwidths(members, c))).component  # Step 4
    return whitening.unless_collapsed(members, c), accepted


PRESET = Preset(
    initialisation=Initialisation(column_stats.as_given, kmeans.start, whitening.moments, first),
    objective=Objective(log_marginals, objective),
    statistic=whitening.moments,
    update=update,
    stop=stopping.weights_settle,
    prediction=UNSMOOTHED,
)
