"""A first state from given responsibilities."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from .. import mm, presets
from ..algorithm import rules, whitening
from ..algorithm.e_step import Members
from ..algorithm.whitening import Spread
from ..config import Config, changed, is_penalised, unmixes
from ..default import outliers, penalty
from ..inputs import advice, arrays, validation
from ..inputs.column_stats import Describe, blank_state
from ..inputs.view import View
from ..missing import filling, incomplete
from ..runtime import compiling, loops
from ..runtime.compiling import on_rows, public
from ..runtime.linalg import inverse, restrict, whitener
from ..runtime.loops import choose
from ..runtime.rows import Rows
from ..state import ColumnStats, Component, State, Status, components, with_components
from .loop import warmed_up

_FIRST_PASSES = 20  # with no earlier matrix to start from, ICA gets at least this many passes
_CENTRING_ROUNDS = 2
_EM_ROUNDS = 20  # where missing values are drawn, the rounds are those of EM for Gaussians
_LEAST_SHARE = 1e-4  # keeps a covariance invertible in float32


@public
def init_from(
    X: Real[ArrayLike, "n r"],
    posterior: Real[ArrayLike, "n m"],
    config: Config = Config(),
    *,
    sample_weight: Real[ArrayLike, " n"] | None = None,
) -> State:
    """Steps 2-4 on given responsibilities, with no earlier state to go on from.

    Unlike `init`, it does not draw the default's prior covariances together where they differ only
    by chance, since poor responsibilities make all covariances look alike.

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
    state = compiling.drive(_init_from, view.rows, view.posterior, view.config)
    return advice.on_bandwidth(view.outward(state), view.given)


def _init_from(rows: Rows, posterior: Float[Array, "n m"], config: Config) -> State:
    m = posterior.shape[1]
    state = begin(rows, posterior, described(rows, config, m, posterior), m, False, config)
    return warmed_up(rows, state, posterior)


def described(rows: Rows, config: Config, m: int = 0, posterior: Any = None) -> ColumnStats:
    """Measure the columns, once for all restarts.

    No class of the user's is left out as outliers: the m of the labels, or those of a `posterior`.
    """
    describe = presets.of(config).describe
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
    return filling.described(rows, describe, unmixed)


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
    inliers = preset.inliers(rows, stats.limits)
    state, members, spread = _first_moments(inliers, posterior, blank)
    if is_penalised(config):
        spread = penalty.settle(spread, state.columns.active, from_a_fit)
    mass, n_rows = members.mass, members.n_rows

    def first(members: Members, c: Component, spread: Spread) -> tuple:
        c, accepted = preset.first(members, c, spread)
        if not config.density:
            return c, accepted, False
        # The user's density rule applies from the first state on. If it fails, the state keeps the
        # kernel estimate.
        logs = rules.densities(members._replace(config=config), c.log_density, c.scale)
        ok = jnp.isfinite(logs).all()
        return c._replace(log_density=jnp.where(ok, logs, c.log_density)), accepted, ok

    updated, accepted, shaped = members.for_each(first, components(state), spread)
    solver = mm.with_rules_counted(state.solver, config, accepted, shaped)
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


def _first_moments(
    rows: Rows, posterior: Float[Array, "n m"], blank: State
) -> tuple[State, Members, Spread]:
    """The state in whose coordinates the moments were taken, the members, and the moments.

    In float32, moments are accurate only about a point near the component's mean. So they are taken
    a few times, each time about the last mean.
    """
    preset, expect = presets.of(blank.config), mm.e_step_for(rows)
    move: Callable[[Spread, State], State]
    at, move, rounds = blank, _recentred, _CENTRING_ROUNDS
    if rows.draws_missing:
        at, move = _at_the_fallback(rows, posterior, blank), _gaussians
        rows, rounds = dataclasses.replace(rows, tempers=False), _EM_ROUNDS

    @jax.jit  # so that it is traced only once, for its shapes and for the loop
    def measure(at: State) -> tuple[State, Members, Spread]:
        tables = at.densities.log_density
        _, _, members = expect(rows, at, tables, preset.moments, preset.cell_errors, posterior)
        spread = members.for_each(lambda own, c: whitening.centre(own, c, own.sums), components(at))
        # Rows that do not change are left out, since the loop would copy them.
        return at, members if members.is_completed else members._replace(rows=None), spread

    def again(i: Int[Array, ""], last: tuple[State, Members, Spread]) -> tuple:
        at, _, spread = last
        return measure(choose(i == 0, at, move(spread, at)))

    # The loop's first round only measures, so that the pass over the rows is compiled only once.
    _, *nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(measure, at))
    start: Any = at, *nothing
    at, members, spread = loops.fori_loop(1 + rounds, again, start)
    members = members._replace(rows=members.rows or rows, columns=at.columns, config=at.config)
    return (
        at,
        members,
        filling.with_hidden_errors(rows, spread, at) if rows.draws_missing else spread,
    )


def _recentred(spread: Spread, state: State) -> State:
    return dataclasses.replace(state, means=spread.mean)


def _gaussians(spread: Spread, state: State) -> State:
    """The state with the means and whiteners of Gaussians that have these moments.

    The covariances are shrunk. Otherwise a component with few rows would fit them exactly, and
    could put their missing values anywhere. The last covariance also counts for one row, which
    keeps the new one invertible.
    """
    rows, prior, own = penalty.prior_scatters(spread, state.columns.active)
    total = (spread.mass + rows)[:, None, None]
    share = jnp.maximum(1 / (1 + total), _LEAST_SHARE)
    last = jnp.eye(len(state.columns.scale), dtype=share.dtype)
    covariances = (1 - share) * (own + prior) / total + share * last[None]
    whiteners = whitener(jax.vmap(restrict, (0, None))(covariances, state.columns.active))
    return dataclasses.replace(state, means=spread.mean, unmixing=whiteners @ state.unmixing)


def _at_the_fallback(rows: Rows, posterior: Float[Array, "n m"], blank: State) -> State:
    """Start EM at the moments of the observed values, since it moves slowly if few are observed."""
    means, deviations, _ = incomplete.fallback(rows, posterior.T, blank)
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
