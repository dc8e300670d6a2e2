"""The recommended preset: the smoothed algorithm on a penalised objective, from a robust start.

The start settles the bandwidths and the penalty. No step on complete rows raises the objective.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .. import ica, model
from ..component import Component, Members
from ..constants import WARM_UP
from ..densities import bandwidths, grid, shrunk
from ..e_step.expectation import Expected
from ..ica import guard, newton, penalty, whitening
from ..ica.whitening import Spread
from ..runtime.linalg import solve
from ..starts import search, survey
from ..state import State
from . import smoothed, stopping
from .base import Preset

_BY_NEWTON = "entropy", "none"  # with no unmixing, the step only stretches and shifts


def objective(
    state: State, marginals: Float[Array, "m r G"], log_likelihood: Float[Array, ""]
) -> Float[Array, ""]:
    return smoothed.objective(state, marginals, log_likelihood) + penalty.total(state, marginals)


def statistic(sources: model.Sources, weights: Float[Array, " k"], state: State) -> Any:
    by_newton = state.config.ica in _BY_NEWTON
    return (newton.sums if by_newton else whitening.moments_without_outliers)(
        sources, weights, state
    )


def update(
    members: Members, c: Component, expected: Expected, marginals: Float[Array, "r G"]
) -> tuple[Component, Bool[Array, ""]]:
    refit = guard.refit_with_penalty(members, c.bandwidths / c.scale)
    if members.config.ica in _BY_NEWTON:
        current = guard.judged_with_penalty(members, c, marginals, expected.fit)
        best, accepted = newton.descend(members, current, refit, newton.penalised, expected.sums)
    else:
        spread = penalty.with_prior(members, c, whitening.centre(members, c, expected.sums))
        proposal = ica.rotate(members, whitening.whiten(members, c, spread))
        best, accepted = guard.better(refit(proposal), refit(c))
    return _standardised(members, best.component), accepted


def first(members: Members, c: Component, prior: Spread) -> tuple[Component, Bool[Array, ""]]:
    """A whitener of the prior covariance, and reference densities for the warm-up to refit."""
    columns, n = members.columns, members.n_rows
    c = whitening.symmetric(members, whitening.whiten(members, c, prior), columns.scale)
    c = bandwidths.within_the_grids(members, bandwidths.choose(members, c))
    c = c._replace(penalty=penalty.around(c.to_grid, prior.mass / n, members.mass / n, n, columns))
    accepted = jnp.bool_(True)
    if members.config.ica not in _BY_NEWTON:
        refit = guard.refit_with_penalty(members, c.bandwidths / c.scale)
        (c, _, _), accepted = guard.better(refit(ica.rotate(members, c)), refit(c))
    logs, _ = shrunk.reference(members.config.grid_size, n.dtype)
    return c._replace(log_density=jnp.broadcast_to(logs, c.log_density.shape)), accepted


def _standardised(members: Members, c: Component) -> Component:
    """The same fit, with sources of mean zero and variance one under their densities."""
    (units, _, active), to_grid = members.columns, c.to_grid
    log_density = grid.normalised(c.log_density)
    means, variances = grid.moments(log_density)
    shift = jnp.where(active, means - c.origin, 0)
    mean = c.mean + units * solve(to_grid * units[None], shift[:, None])[:, 0]
    # The origin follows the mean as it was rounded, or a large offset would move the density.
    c = c.recentred(mean)._replace(log_density=log_density)
    if members.config.ica == "none":  # the sources are the columns, in their own units
        scale, unmixing = 1 / jnp.diagonal(to_grid), jnp.eye(len(mean), dtype=mean.dtype)
    else:
        scale = lax.rsqrt(variances) if members.config.bandwidth is None else c.scale
        unmixing = scale[:, None] * to_grid
    h = c.bandwidths / c.scale * scale if members.config.bandwidth is None else c.bandwidths
    return c._replace(unmixing=unmixing, scale=scale, bandwidths=h)


PRESET = Preset(
    survey=survey.robust,
    start=search.start,
    moments=whitening.moments_without_outliers,
    first=first,
    marginals=shrunk.marginals,
    statistic=statistic,
    update=update,
    objective=objective,
    stop=stopping.clusters_settle,
    predictive=model.log_marginals,
    prior=penalty.settle,
    warm_up=WARM_UP,
)
