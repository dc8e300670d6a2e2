"""A first state from given responsibilities."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from .. import mm, presets
from ..config import Config, changed, unmixes
from ..e_step.members import Members
from ..ica import rules
from ..ica.whitening import Spread
from ..inputs import advice, arrays, validation
from ..inputs.subspace import View
from ..runtime import loops
from ..runtime.compiling import on_rows, public
from ..runtime.loops import choose
from ..runtime.rows import Rows
from ..starts import missing, moments, outliers
from ..starts.blank import blank_state
from ..starts.column_stats import ColumnStats, Describe
from ..state import Component, State, Status, components, with_components
from .loop import warmed_up

_FIRST_PASSES = 20  # with no earlier matrix to start from, ICA gets at least this many passes


@public
def init_from(
    X: Real[ArrayLike, "n r"],
    posterior: Real[ArrayLike, "n m"],
    config: Config = Config(),
    *,
    sample_weight: Real[ArrayLike, " n"] | None = None,
) -> State:
    """Steps 2-4 on given responsibilities, with no earlier state to go on from.

    Args:
        X: the rows.
        posterior: each row's responsibilities, which sum to one.
        config: the settings.
        sample_weight: how many rows each counts for.

    Returns:
        A state whose component j comes from column j of `posterior`.

    Example:
        >>> import jax, npica_jax as npica
        >>> sim = npica.simulate(0, 250, 2, 2)
        >>> state = npica.init_from(sim.X, jax.nn.one_hot(sim.labels, 2))
        >>> bool(abs(state.weights[1] - sim.labels.mean()) < 1e-6)
        True
    """
    view, _ = validation.rows_to_fit(X, None, config, sample_weight, None, posterior)
    return init_from_view(view)


def init_from_view(view: View) -> State:
    state = loops.drive(_init_from, view.rows, view.posterior, view.config)
    return advice.on_bandwidth(view.outward(state), view.given)


def _init_from(rows: Rows, posterior: Float[Array, "n m"], config: Config) -> State:
    m = posterior.shape[1]
    state = begin(rows, posterior, described(rows, config, m, posterior), m, False, config)
    return warmed_up(rows, state, posterior)


def described(rows: Rows, config: Config, m: int = 0, posterior: Any = None) -> ColumnStats:
    """Measure the columns, once for all restarts.

    No class of the user's is left out as outliers: the m of the labels, or those of a `posterior`.
    """
    describe = presets.of(config).initialisation.describe
    unlabelled = dataclasses.replace(rows, labels=None)
    stats = _described(unlabelled, describe=describe, unmixed=unmixes(config))
    if posterior is None and (rows.labels is None or not m):
        return stats
    classes = _one_hot(rows, m=m) if posterior is None else posterior
    return stats._replace(limits=_unless_a_class(unlabelled, classes, stats.limits))


_unless_a_class = on_rows(per_row=1)(outliers.unless_a_class)


@on_rows(row_axis=0)
def _one_hot(rows: Rows, *, m: int) -> Float[Array, "n m"]:
    return jax.nn.one_hot(rows.labels, m, dtype=rows.X.dtype)


@on_rows()
def _described(rows: Rows, *, describe: Describe, unmixed: bool) -> ColumnStats:
    return missing.described(rows, describe, unmixed)


@on_rows(per_row=1)
def begin(
    rows: Rows,
    posterior: Float[Array, "n m"],
    stats: ColumnStats,
    used: Int[Array, ""],
    from_a_fit: Bool[Array, ""],
    config: Config,
) -> State:
    """Steps 2-4 on these responsibilities. Only the first `used` components have any rows."""
    preset, passes = presets.of(config), max(config.ica_max_iter, _FIRST_PASSES)
    patient = changed(config, ica_max_iter=passes, density=None)
    blank = blank_state(posterior.shape[1], used, stats, patient)
    counted = preset.objective.counted(rows, stats.limits)
    state, members, spread = moments.first(counted, posterior, blank, preset.initialisation.moments)
    spread = preset.prior.settle(spread, state.columns.active, from_a_fit)
    mass, n_rows = members.mass, members.n_rows

    def first(members: Members, c: Component, spread: Spread) -> tuple:
        c, accepted = preset.initialisation.first(members, c, spread)
        if not config.density:
            return c, accepted, False
        # The user's density rule applies from the first state on. If it fails, the state keeps the
        # kernel estimate.
        logs = rules.densities(members._replace(config=config), c.log_density, c.scale)
        ok = jnp.isfinite(logs).all()
        return c._replace(log_density=jnp.where(ok, logs, c.log_density)), accepted, ok

    updated, accepted, shaped = members.for_each(first, components(state), spread)
    solver = mm.counted(state.solver, config, accepted, shaped)
    new = dataclasses.replace(state, weights=mass / n_rows, n_rows=n_rows, solver=solver)
    new = with_components(new, updated)
    (scale, _, active), (least, most) = stats.columns, arrays.spreads_allowed(rows.X.dtype)
    in_range = ((least < scale) & (scale < most)).all(where=active)
    valid = jnp.isfinite(rows.mass()) & active.any() & in_range
    status = mm.status_of(new, blank, mass, valid)
    # If the start failed there is no earlier state to keep, so the blank one is returned.
    blank = dataclasses.replace(blank, n_rows=jnp.zeros_like(n_rows))
    kept = choose(mm.is_finite(new) & (status != Status.INVALID_INPUT), new, blank)
    return dataclasses.replace(kept, config=config, status=status)
