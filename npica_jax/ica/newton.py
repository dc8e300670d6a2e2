"""Entropy ICA: guarded Newton steps on the sum of the sources' entropies, less log |det W|.

Steps are relative: `W <- exp(E) W`. Near independence the Hessian splits into 2 x 2 blocks, one for
each pair of sources, so a step needs only a few sums over the rows. Each preset restricts E in its
own way, through one of the three moves below.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..constants import BACKTRACKING, CONVEXITY, GROWTH, LEAST_STEP_SIZE, LONGEST_STEP
from ..densities import errors, grid, pooled, shrunk
from ..e_step.members import Members
from ..e_step.terms import Sources, look_up
from ..runtime import control
from ..runtime.linalg import TINY, exponential, restrict
from ..state import Component, State
from . import guard, penalty, whitening
from .guard import Candidate, Refit

_LEAST_INFORMATION, _LEAST_VARIANCE = 1e-3, 1e-6  # floors, for a source whose values are all equal


class Sums(NamedTuple):
    """Sums over a component's rows. psi is the score: minus the slope of log N_h q at source v."""

    psi: Float[Array, " r"]
    psi_squared: Float[Array, " r"]
    v_squared: Float[Array, " r"]
    psi_v: Float[Array, "r r"]


class _Quadratic(NamedTuple):
    """The majoriser near E = 0. Entry (a, b) is for adding source b to source a."""

    gradient: Float[Array, "r r"]
    curvature: Float[Array, "r r"]
    convex: Float[Array, "r r"]  # the curvature, lifted until each pair's Hessian is positive


# Takes a component and its sums. Returns the component after a step of its `step_size`, and the
# size of that step as `ica_tol` measures it.
Move = Callable[[Members, Component, Sums], tuple[Component, Float[Array, ""]]]


def sums(sources: Sources, weights: Float[Array, " k"], of: State | Members) -> Sums:
    """The sums over a block. Gross outliers are left out, or a step would point an axis at one."""
    v, psi = jnp.clip(sources.on_grid, -grid.REACH, grid.REACH), sources.scores
    w = weights * whitening.discounts(v, of.columns.active, of.n_rows)
    psi, v = (psi, v) if sources.seen is None else (psi * sources.seen, v * sources.seen)
    return Sums(psi @ w, psi * psi @ w, v * v @ w, psi * w[None] @ v.T)


def descend(
    members: Members, current: Candidate, refit: Refit, move: Move, known: Sums | None = None
) -> tuple[Candidate, Bool[Array, ""]]:
    """Take up to `ica_max_iter` steps, and say whether any was accepted.

    A step that is refused is tried again shorter. If only one step is allowed, it uses the `known`
    sums of `current`.
    """
    config = members.config

    def measured(at: Candidate) -> Sums:
        sources = look_up(at.marginals, jnp.zeros_like(at.component.origin))
        return members.sum(at.component, lambda v, w, seen: sums(sources(v, seen), w, members))

    def attempt(current: Candidate, found: Sums) -> tuple[Candidate, Bool[Array, ""], Array]:
        size = current.component.step_size
        moved, turn = move(members, current.component, _pooled(found, members))
        # With a step size of zero, only the densities are refitted, and that is always accepted. It
        # cannot raise the majoriser unless they were fitted to other rows or bandwidths, and then
        # the refit is needed all the more.
        resting = size == 0
        if not config.density:  # a user's rule has no such guarantee
            current = current._replace(majoriser=jnp.where(resting, jnp.inf, current.majoriser))
        best, accepted = guard.better(refit(moved), current)
        size = jnp.minimum(size * jnp.where(accepted, GROWTH, BACKTRACKING), 1)
        size = jnp.where(size < LEAST_STEP_SIZE, 0, size)
        size = jnp.where(resting, LEAST_STEP_SIZE / BACKTRACKING, size)
        best = best._replace(component=best.component._replace(step_size=size))
        return best, accepted & ~resting, turn

    if config.ica_max_iter == 1:
        return attempt(current, known or measured(current))[:2]

    def again(last: tuple) -> tuple:
        current, any_accepted, _, count = last
        best, accepted, turn = attempt(current, measured(current))
        return best, any_accepted | accepted, turn, count + 1

    first = current, jnp.bool_(False), jnp.full_like(members.mass, jnp.inf), 0
    return control.while_loop(
        lambda last: (last[2] > config.ica_tol) & (last[3] < config.ica_max_iter), again, first
    )[:2]


def rotation(members: Members, c: Component, found: Sums) -> tuple[Component, Float[Array, ""]]:
    """The paper's move: a rotation, which keeps whitened sources white."""
    gradient, _, convex = _quadratic(members, found)
    step, turn = _shortened(members, c, (gradient.T - gradient) / (convex + convex.T - 2))
    return _changed(c, exponential(step), c.origin), turn


def at_unit_variance(spread: whitening.Spread) -> Move:
    """The smoothed preset's move, which may reach any matrix but limits the sources' scale.

    Inflating a source imitates a smaller bandwidth and always lowers the majoriser, so it is
    allowed only up to unit variance. Deflating a source would raise the majoriser, so it is not
    tried.
    """

    def move(members: Members, c: Component, found: Sums) -> tuple[Component, Float[Array, ""]]:
        change = (c.to_grid * members.columns.scale[None]) @ spread.inverse
        variances = jnp.maximum((change @ spread.covariance * change).sum(1), _LEAST_VARIANCE)
        growth = jnp.diag(jnp.maximum(-jnp.log(variances) / 2, 0))
        step, turn = _shortened(members, c, _mixing(_quadratic(members, found)) + growth)
        return _changed(c, exponential(step), c.origin), turn

    return move


def penalised(
    members: Members, c: Component, found: Sums, *, allowed: Callable[[Array], Array]
) -> tuple[Component, Float[Array, ""]]:
    """The default's move, which also rescales the sources and shifts them on the grid.

    The penalty keeps their scale in check. `allowed` is the ICA method's restriction on the step.
    """
    config, eye = members.config, jnp.eye(len(c.mean), dtype=c.mean.dtype)
    rows, scatter = penalty.pseudo_observations(c, members.n_rows, members.columns, config)
    local = _quadratic(members, found, rows, scatter + _rounding(members, c, found))
    # A bandwidth that the user gave is in source units, so it fixes their scale too.
    stretch = -eye * local.gradient / (local.curvature + 1) if config.bandwidth is None else 0 * eye
    step, turn = _shortened(members, c, allowed(stretch + _mixing(local)))
    shift = found.psi / (found.psi_squared + _LEAST_INFORMATION * members.column_mass + TINY)
    shift = jnp.where(members.columns.active, jnp.clip(shift, -LONGEST_STEP, LONGEST_STEP), 0)
    origin = c.origin - c.step_size * jnp.where(members.unseen, 0, shift)
    return _changed(c, eye + step + step @ step / 2, origin), turn


def _rounding(members: Members, c: Component, found: Sums) -> Float[Array, "r r"]:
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


def _pooled(found: Sums, members: Members) -> Sums:
    if members.config.blocks is None:
        return found
    *each, diagonal = pooled((*found[:3], jnp.diagonal(found.psi_v)), members.config)
    return Sums._make([*each, jnp.diag(diagonal)])


def _quadratic(members: Members, found: Sums, prior_rows: Any = 0, scatter: Any = 0) -> _Quadratic:
    """The quadratic model. It includes `prior_rows` pseudo-observations with this `scatter`."""
    eye = jnp.eye(len(found.psi), dtype=found.psi.dtype)
    rows = (members.column_mass + prior_rows + TINY).reshape(-1, 1)
    information = found.psi_squared / (members.column_mass + TINY) + _LEAST_INFORMATION
    curvature = (jnp.outer(information, found.v_squared) + jnp.diagonal(scatter * eye)[None]) / rows
    convex = curvature * jnp.maximum(CONVEXITY * lax.rsqrt(curvature * curvature.T + TINY), 1)
    return _Quadratic((found.psi_v + scatter) / rows - eye, curvature, convex)


def _mixing(local: _Quadratic) -> Float[Array, "r r"]:
    """The off-diagonal part of the Newton step."""
    gradient, _, convex = local
    step = (gradient.T - convex.T * gradient) / (convex * convex.T - 1)
    return jnp.where(jnp.eye(len(step), dtype=bool), 0, step)


def _shortened(
    members: Members, c: Component, step: Float[Array, "r r"]
) -> tuple[Float[Array, "r r"], Float[Array, ""]]:
    """The part of a step to take, and 1 - cos of its largest angle, as FastICA measures it."""
    step = restrict(step, members.columns.active, 0)
    length = jnp.sqrt((step * step).sum(1).max())
    share = c.step_size * LONGEST_STEP / jnp.maximum(length, LONGEST_STEP)
    return share * step, (c.step_size * length) ** 2 / 2


def _changed(c: Component, change: Float[Array, "r r"], origin: Float[Array, " r"]) -> Component:
    return c._replace(unmixing=c.scale[:, None] * (change @ c.to_grid), origin=change @ origin)
