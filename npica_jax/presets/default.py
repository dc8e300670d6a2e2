"""The recommended preset: the smoothed algorithm on a penalised objective, from a robust start.

The start settles the bandwidths and the penalty. No step on complete rows raises the objective.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import ica
from ..constants import WARM_UP
from ..densities import Estimator, Table, grid, shrunk
from ..e_step import point_masses
from ..e_step.expectation import Expected, Members
from ..e_step.terms import Sources
from ..ica import guard, newton, penalty, whitening
from ..ica.guard import Candidate
from ..ica.whitening import Spread
from ..runtime.linalg import solve
from ..starts import search, survey
from ..state import Component, State
from . import smoothed, stopping
from .base import Preset, Updated, log_marginals, log_smoothed, with_bandwidths


def objective(
    state: State, marginals: Float[Array, "m r G"], log_likelihood: Float[Array, ""]
) -> Float[Array, ""]:
    return smoothed.objective(state, marginals, log_likelihood) + penalty.total(state, marginals)


def density(c: Component, of: State | Members) -> Estimator:
    rows = of.config.shrinkage * c.penalty.reference_share * of.n_rows
    return shrunk.estimator(c, of.columns, of.config, rows)


def statistic(sources: Sources, weights: Float[Array, " k"], state: State) -> Any:
    """A rule needs the moments, to whiten by. Newton's method has sums of its own."""
    sums = whitening.moments_without_outliers if ica.of(state.config).rule else newton.sums
    return sums(sources, weights, state)


def update(members: Members, c: Component, expected: Expected, marginals: Table) -> Updated:
    method, current = ica.of(members.config), _judged(members, c, marginals, expected.fit)
    refit = guard.refit(members, density, _judged, functools.partial(_units, members))
    if method.rule:
        spread = penalty.with_prior(members, c, whitening.centre(members, c, expected.sums))
        proposal = ica.rotate(members, method.whiten(members, c, spread), method.rule)
        best, accepted = guard.better(
            refit(proposal), guard.unless_worse(members, refit(c), current)
        )
    else:
        best, accepted = newton.descend(members, current, refit, newton.penalised, expected.sums)
    return _standardised(members, best.component), accepted


def first(members: Members, c: Component, prior: Spread) -> Updated:
    """A whitener of the prior covariance, and reference densities for the warm-up to refit."""
    method, columns, n = ica.of(members.config), members.columns, members.n_rows
    c, accepted = method.first(members, c, prior, columns.scale), jnp.bool_(True)
    c = method.with_room(members, with_bandwidths(members, c))
    c = c._replace(penalty=penalty.around(c.to_grid, prior.mass / n, n, columns))
    if method.rule:
        refit = guard.refit(members, density, _judged)
        (c, _, _), accepted = guard.better(refit(ica.rotate(members, c, method.rule)), refit(c))
    logs, _ = shrunk.reference(members.config.grid_size, n.dtype)
    return c._replace(log_density=jnp.broadcast_to(logs, c.log_density.shape)), accepted


def _judged(members: Members, c: Component, marginals: Table, fit: Float[Array, ""]) -> Candidate:
    charge = penalty.charge(c, marginals, members.columns, members.config)
    charge += point_masses.prices(c.to_grid, members.columns) @ members.blur / members.n_rows
    return Candidate(c, marginals, guard.judged(members, c, marginals, fit).majoriser + charge)


def _standardised(members: Members, c: Component) -> Component:
    """The same fit, with sources of mean zero and variance one under their densities."""
    scale, _, active = members.columns
    shift = jnp.where(active, grid.moments(c.log_density)[0] - c.origin, 0)
    # The origin follows the mean as it was rounded, or a large offset would move the density.
    c = c.recentred(c.mean + scale * solve(c.to_grid * scale[None], shift[:, None])[:, 0])
    new = ica.of(members.config).in_units(c, _units(members, c))
    if members.config.bandwidth is None:
        new = new._replace(bandwidths=c.bandwidths / c.scale * new.scale)
    return new


def _units(members: Members, c: Component) -> Float[Array, " r"]:
    """Of the sources, once standardised. They stay if the user gave a bandwidth in them."""
    free = members.config.bandwidth is None
    scale = lax.rsqrt(grid.moments(c.log_density)[1]) if free else c.scale
    return ica.of(members.config).in_units(c, scale).scale


PRESET = Preset(
    survey=survey.robust,
    start=search.start,
    moments=whitening.moments_without_outliers,
    first=first,
    marginals=log_smoothed(density),
    statistic=statistic,
    update=update,
    objective=objective,
    stop=stopping.clusters_settle,
    predictive=log_marginals,
    prior=penalty.settle,
    charge=point_masses.charges,
    warm_up=WARM_UP,
)
