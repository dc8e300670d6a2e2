"""The components' first moments, from given responsibilities and no earlier state.

Moments are accurate only in coordinates that already suit the component, so those are found first.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..config import Config, unmixes
from ..densities import grid, pooled
from ..e_step import gaps
from ..e_step.expectation import Expected, Statistic, expect
from ..ica import shrinkage, whitening
from ..ica.whitening import Spread
from ..runtime import control
from ..runtime.linalg import inverse, restrict, whitener
from ..runtime.loops import choose
from ..runtime.rows import Rows
from ..state import Columns, Densities, Penalty, PointMasses, Solver, State, Status, components
from .survey import Survey

_CENTRING_ROUNDS = 2
_COMPLETING_ROUNDS = 20  # of EM for Gaussians, where gaps are drawn
_LEAST_SHARE = 1e-4  # keeps a covariance invertible in float32
_ROUNDING = 8  # errors: centres this close are equal
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def first(rows: Rows, blank: State, moments: Statistic) -> tuple[State, Expected, Spread]:
    """The state in whose coordinates the moments were taken, the rows' weights, and the moments."""
    drawn = rows.drawn

    @jax.jit  # traced once, for its shapes and for the loop
    def measure(at: State) -> tuple[State, Expected, Spread]:
        expected = expect(rows, at, at.densities.log_density, moments, held=True)[2]
        each = jax.vmap(lambda e, c: whitening.centre(e.members(rows, at, at.n_rows), c, e.sums))
        return at, expected, each(expected, components(at))

    def again(i: Int[Array, ""], last: tuple[State, Expected, Spread]) -> tuple:
        at, _, spread = last
        moved = _gaussians(spread, at) if drawn else dataclasses.replace(at, means=spread.mean)
        return measure(choose(i == 0, at, moved))

    at = _at_the_fallback(rows, blank) if drawn else blank
    # The first round only measures, which spares compiling the pass twice.
    _, *nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(measure, at))
    rounds = _COMPLETING_ROUNDS if drawn else _CENTRING_ROUNDS
    start: Any = at, *nothing
    return control.fori_loop(1 + rounds, again, start)


def _gaussians(spread: Spread, state: State) -> State:
    """The means and whiteners of Gaussians with these moments.

    Covariances are shrunk, or a component with few rows would fit them exactly and put their gaps
    anywhere. The last covariance counts for one row too, which keeps the new one invertible.
    """
    rows, prior, own = shrinkage.scatters(spread, state.columns.active)
    total = (spread.mass + rows)[:, None, None]
    share = jnp.maximum(1 / (1 + total), _LEAST_SHARE)
    last = jnp.eye(len(state.columns.scale), dtype=share.dtype)
    covariances = (1 - share) * (own + prior) / total + share * last[None]
    whiteners = whitener(jax.vmap(restrict, (0, None))(covariances, state.columns.active))
    return dataclasses.replace(state, means=spread.mean, unmixing=whiteners @ state.unmixing)


def _at_the_fallback(rows: Rows, blank: State) -> State:
    """EM leaves its start only as fast as cells are observed, so it starts at their moments."""
    means, deviations, _ = gaps.fallback(rows, rows.posterior.T, blank)
    scale, _, active = blank.columns
    # Only the active sources move, so that a redundant column keeps its relation to the others.
    standard = blank.unmixing * scale[None, None]
    away = jnp.where(active[None], jnp.einsum("jab,jb->ja", blank.unmixing, means - blank.means), 0)
    stretched = blank.unmixing * (scale[None] / deviations)[:, None]
    return dataclasses.replace(
        blank,
        means=blank.means + scale[None] * jnp.einsum("jab,jb->ja", inverse(standard), away),
        unmixing=jnp.where(active[None, :, None], stretched, blank.unmixing),
    )


def blank_state(m: int, used: Int[Array, ""], survey: Survey, config: Config) -> State:
    """m copies of one Gaussian for all the data, of which all but `used` have no weight."""
    survey = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, jnp.ones_like(a)), survey)
    survey = survey if config.blocks is None else _pooled(survey, config)
    r, dtype = len(survey.centre), survey.centre.dtype
    zero, ones, eye = jnp.zeros((), dtype), jnp.ones(r, dtype), jnp.eye(r, dtype=dtype)
    unmixing, scale = (survey.whitener, ones) if unmixes(config) else (eye, survey.columns.scale)
    gaussian = -0.5 * grid.nodes(config.grid_size) ** 2 - _LOG_ROOT_TWO_PI
    tables = _repeat(jnp.asarray(gaussian, dtype), r)
    return State(
        config=config,
        weights=(jnp.arange(m) < used).astype(dtype) / used.astype(dtype),
        means=_repeat(survey.centre, m),
        unmixing=_repeat(unmixing, m),
        bandwidths=_repeat(ones, m),
        status=jnp.int32(Status.RUNNING),
        densities=Densities(*_repeat((tables, jnp.zeros_like(ones), scale), m)),
        columns=survey.columns,
        n_rows=survey.n_rows,
        solver=Solver(
            step_size=jnp.ones(m, dtype),
            penalty=_repeat(Penalty(zero, eye, zero, zero), m),
            last_objective=zero,
            agreement=zero + 1,
            rule_taken=zero,
            density_taken=zero,
            point_masses=survey.point_masses,
        ),
    )


def _pooled(survey: Survey, config: Config) -> Survey:
    """One centre and scale for the columns of a block."""
    centre, (scale, rounding, active) = pooled(survey.centre, config), survey.columns
    gaps = jnp.abs(survey.centre - centre)
    scale, rounding = (pooled(a, config) for a in (jnp.hypot(scale, gaps), rounding))
    varies = active | (gaps > _ROUNDING * jnp.finfo(gaps.dtype).eps * jnp.abs(centre))
    active = pooled(varies.astype(scale.dtype), config) > 0
    values, variances = survey.point_masses
    masses = PointMasses(values, variances * (survey.columns.scale / scale)[None] ** 2)
    return survey._replace(
        centre=centre, columns=Columns(scale, rounding, active), point_masses=masses
    )


def _repeat(tree: Any, count: int) -> Any:
    """Stack `count` copies of every leaf."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), tree)
