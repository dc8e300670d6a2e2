"""The recommended preset: the smoothed algorithm on a penalised objective, from a robust start.

The initialisation fixes the bandwidths and the penalty. After that, no step on complete rows raises
the objective.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..constants import WARM_UP
from ..densities import Kde, Table, grid, shrunk
from ..e_step import point_masses
from ..e_step.members import Members
from ..e_step.terms import Sources
from ..ica import guard, methods, newton, penalty, whitening
from ..ica.guard import Candidate
from ..ica.methods import Problem, Updated
from ..ica.whitening import Spread
from ..runtime.linalg import solve
from ..starts import column_stats, outliers, search
from ..state import Component, State
from . import smoothed, stopping
from .base import (
    UNSMOOTHED,
    Initialisation,
    Objective,
    Preset,
    Prior,
    log_smoothed,
    with_bandwidths,
)


def objective(
    state: State, marginals: Float[Array, "m r G"], log_likelihood: Float[Array, ""]
) -> Float[Array, ""]:
    return smoothed.objective(state, marginals, log_likelihood) + penalty.total(state, marginals)


def density(c: Component, of: State | Members) -> Kde:
    rows = of.config.shrinkage * c.penalty.reference_share * of.n_rows
    return shrunk.kde(c, of.columns, of.config, rows)


def statistic(sources: Sources, weights: Float[Array, " k"], state: State) -> Any:
    return methods.of(state.config).statistic(sources, weights, state)


def update(members: Members, c: Component, marginals: Table) -> Updated:
    method = methods.of(members.config)
    evaluated = _with_majoriser(members, c, marginals, members.log_density)
    refit = guard.refit(members, density, _with_majoriser, functools.partial(_units, members))

    def whitened() -> Component:
        spread = whitening.centre(members, c, members.sums)
        return method.whiten(members, c, penalty.with_prior(members, c, spread))

    def baseline() -> Candidate:
        return guard.unless_worse(members, refit(c), evaluated)

    move = functools.partial(newton.penalised, allowed=method.allowed)
    new, accepted = method.propose(
        Problem(members, c, refit, whitened, baseline, move, free_scales=True, evaluated=evaluated)
    )
    return _standardised(members, new), accepted


def first(members: Members, c: Component, prior: Spread) -> Updated:
    """Whiten by the prior covariance, and rotate. Newton's steps wait for the warm-up."""
    method, columns, n = methods.of(members.config), members.columns, members.n_rows
    c = method.first_whitener(members, c, prior, columns.scale)
    c = method.widened(members, with_bandwidths(members, method.first_rotation(members, c)))
    c = c._replace(penalty=penalty.around(c.to_grid, prior.mass / n, n, columns))
    problem = methods.from_white(members, c, guard.refit(members, density, _with_majoriser), None)
    c, accepted = method.propose(problem._replace(free_scales=True))
    logs, _ = shrunk.reference(members.config.grid_size, n.dtype)
    return c._replace(log_density=jnp.broadcast_to(logs, c.log_density.shape)), accepted


def _with_majoriser(
    members: Members, c: Component, marginals: Table, fit: Float[Array, ""]
) -> Candidate:
    cost = penalty.of_component(c, marginals, members.columns, members.config)
    tied = point_masses.unit_penalties(c, members.columns) @ members.error_variances
    cost += tied / members.n_rows
    return Candidate(
        c, marginals, guard.with_majoriser(members, c, marginals, fit).majoriser + cost
    )


def _standardised(members: Members, c: Component) -> Component:
    """The same fit, with sources of mean zero and variance one under their densities."""
    scale, _, active = members.columns
    shift = jnp.where(active, grid.moments(c.log_density)[0] - c.origin, 0)
    # The grid's origin absorbs the rounding error of the mean. Otherwise a large offset would shift
    # the density.
    c = c.recentred(c.mean + scale * solve(c.to_grid * scale[None], shift[:, None])[:, 0])
    new = methods.of(members.config).in_units(c, _units(members, c))
    if members.config.bandwidth is None:
        new = new._replace(bandwidths=c.bandwidths / c.scale * new.scale)
    return new


def _units(members: Members, c: Component) -> Float[Array, " r"]:
    """The sources' units after standardising. They are unchanged if the user gave a bandwidth."""
    free = members.config.bandwidth is None
    scale = lax.rsqrt(grid.moments(c.log_density)[1]) if free else c.scale
    return methods.of(members.config).in_units(c, scale).scale


OBJECTIVE = Objective(
    log_smoothed(density), objective, point_masses.row_penalties, outliers.left_out
)
PRESET = Preset(
    initialisation=Initialisation(
        describe=column_stats.robust,
        start=search.start,
        moments=whitening.moments_without_outliers,
        first=first,
        warm_up=WARM_UP,
        on_subsample=True,
    ),
    objective=OBJECTIVE,
    statistic=statistic,
    update=update,
    stop=stopping.clusters_settle,
    prediction=UNSMOOTHED,
    prior=Prior(penalty.settle, penalty.renewed, allows_empty=True),
    penalised=True,
)
