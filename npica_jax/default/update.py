"""The recommended preset: the smoothed algorithm on a penalised objective, from a robust start.

The initialisation fixes the bandwidths and the penalty. After that, no step on complete rows raises
the objective.
"""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..algorithm import entropy, grid, guard, rules, smoothed, whitening
from ..algorithm.e_step import Members, Sources
from ..algorithm.entropy import LEAST_INFORMATION, LONGEST_STEP, Sums
from ..algorithm.guard import Candidate, Updated
from ..algorithm.kernels import Kde, Table
from ..algorithm.paper import Evidence, below, with_bandwidths
from ..algorithm.smoothed import objective_stalls
from ..algorithm.whitening import Moments, Spread
from ..config import rotates_by_rule, unmixes
from ..runtime.linalg import TINY, restrict, solve
from ..state import Component, State
from . import errors, penalty, shrunk

# The number of steps that keep the initial responsibilities, so that the sources are found before
# any row changes its cluster.
WARM_UP = 12
# While the objective stalls, the weights may move by this many times `tol`. Further steps then
# seldom move many rows.
_DRIFT = 2


def objective(
    state: State, marginals: Float[Array, "m r G"], log_likelihood: Float[Array, ""]
) -> Float[Array, ""]:
    return smoothed.objective(state, marginals, log_likelihood) + penalty.total(state, marginals)


def density(c: Component, of: State | Members) -> Kde:
    rows = of.config.shrinkage * c.penalty.reference_share * of.n_rows
    return shrunk.kde(c, of.columns, of.config, rows)


def statistic(sources: Sources, weights: Float[Array, " k"], state: State) -> Moments | Sums:
    """The only sums that `update` needs from the E-step."""
    if rotates_by_rule(state.config):
        return moments_without_outliers(sources, weights, state)
    return entropy.sums(sources, weights, state)


def moments_without_outliers(
    sources: Sources, weights: Float[Array, " k"], state: State
) -> Moments:
    kept = whitening.discounts(sources.centred, state.columns.active, state.n_rows)
    return whitening.moments(sources, weights * kept, state)


def update(members: Members, c: Component, marginals: Table) -> Updated:
    evaluated = _with_majoriser(members, c, marginals, members.log_density)
    refit = guard.refit(members, density, _with_majoriser, functools.partial(_units, members))
    if rotates_by_rule(members.config):
        spread = penalty.with_prior(members, c, whitening.centre(members, c, members.sums))
        proposal = refit(rules.rotated(members, whitening.whiten(members, c, spread)))
        best, accepted = guard.better(proposal, guard.unless_worse(members, refit(c), evaluated))
    else:
        # Newton's method starts from the E-step's own sums, which saves two passes over the rows.
        # It finds the sources' scales even if their directions are fixed.
        best, accepted = entropy.descend(members, evaluated, refit, _move, members.sums)
    return _standardised(members, best.component), accepted


def first(members: Members, c: Component, prior: Spread) -> Updated:
    """Whiten by the prior covariance, and rotate. Newton's steps wait for the warm-up."""
    columns, n, accepted = members.columns, members.n_rows, jnp.bool_(True)
    c = whitening.first_whitener(members, c, prior, columns.scale)
    if members.config.ica == "entropy":
        c = entropy.first_rotation(members, c)
    c = with_bandwidths(members, c)
    c = c._replace(penalty=penalty.around(c.to_grid, prior.mass / n, n, columns))
    if rotates_by_rule(members.config):
        refit = guard.refit(members, density, _with_majoriser)
        best, accepted = guard.better(refit(rules.rotated(members, c)), refit(c))
        c = best.component
    logs, _ = shrunk.reference(members.config.grid_size, n.dtype)
    return c._replace(log_density=jnp.broadcast_to(logs, c.log_density.shape)), accepted


def _with_majoriser(
    members: Members, c: Component, marginals: Table, fit: Float[Array, ""]
) -> Candidate:
    cost = penalty.of_component(c, marginals, members.columns, members.config)
    tied = errors.unit_penalties(c, members.columns) @ members.error_variances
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
    units = _units(members, c)
    eye = jnp.eye(len(units), dtype=units.dtype)
    unmixing = units[:, None] * c.to_grid if unmixes(members.config) else eye
    new = c._replace(unmixing=unmixing, scale=units)
    if members.config.bandwidth is None:
        new = new._replace(bandwidths=c.bandwidths / c.scale * new.scale)
    return new


def _units(members: Members, c: Component) -> Float[Array, " r"]:
    """The sources' units after standardising. They are unchanged if the user gave a bandwidth."""
    if not unmixes(members.config):  # the sources are the columns, in their own units
        return 1 / jnp.diagonal(c.to_grid)
    free = members.config.bandwidth is None
    return lax.rsqrt(grid.moments(c.log_density)[1]) if free else c.scale


def _move(members: Members, c: Component, found: Sums) -> tuple[Component, Float[Array, ""]]:
    """The default's move, which also rescales the sources and shifts them on the grid.

    The penalty keeps their scale in check.
    """
    config, eye = members.config, jnp.eye(len(c.mean), dtype=c.mean.dtype)
    rows, scatter = penalty.pseudo_observations(c, members.n_rows, members.columns, config)
    local = entropy.quadratic(members, found, rows, scatter + _error_gradient(members, c, found))
    # A bandwidth that the user gave is in source units, so it fixes their scale too.
    stretch = -eye * local.gradient / (local.curvature + 1) if config.bandwidth is None else 0 * eye
    step = stretch + entropy.mixing(local) if config.ica == "entropy" else stretch
    step, turn = entropy.shortened(members, c, step)
    shift = found.psi / (found.psi_squared + LEAST_INFORMATION * members.column_mass + TINY)
    shift = jnp.where(members.columns.active, jnp.clip(shift, -LONGEST_STEP, LONGEST_STEP), 0)
    origin = c.origin - c.step_size * jnp.where(members.unseen, 0, shift)
    return entropy.moved_by(c, eye + step + step @ step / 2, origin), turn


def _error_gradient(members: Members, c: Component, found: Sums) -> Float[Array, "r r"]:
    """The gradient of the penalty for the cells' errors, and of the bandwidth floor's effect.

    Widening a kernel costs its variance times the Fisher divergence of the source from the
    reference. The reference is taken as Gaussian for this.
    """
    scale, rounding, active = members.columns
    variances = members.column_mass * (rounding / scale) ** 2 + members.error_variances
    gradient = errors.covariance(c, members.columns, variances)
    if members.config.bandwidth is None:
        least = errors.covariance(c, members.columns, shrunk.bridging(members.columns))
        divergence = found.psi_squared - 2 * jnp.diagonal(found.psi_v) + found.v_squared
        bound = jnp.diagonal(least) > (c.bandwidths / c.scale) ** 2
        gradient += 2 * jnp.where(bound, divergence, 0)[:, None] * least
    return restrict(gradient, active, 0)


def clusters_settle(evidence: Evidence, old: State, new: State) -> Evidence:
    """The objective stalls and the weights stop moving. On a plateau they might still drift."""
    stalled = objective_stalls(evidence, old, new)
    drift = jnp.abs(new.weights - old.weights).max()
    still = below(drift, new.weights.max(), _DRIFT * new.config.tol)
    return stalled._replace(settled=jnp.where(still, stalled.settled, 0))
