"""A first state from given responsibilities."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, Real

from .. import mm, presets, tunable
from ..config import Config, unmixes
from ..e_step.expectation import Expected
from ..ica import rules
from ..ica.whitening import Spread
from ..inputs import advice, validation
from ..inputs.subspace import View
from ..runtime import loops
from ..runtime.compiling import on_rows, public
from ..runtime.loops import choose
from ..runtime.rows import Rows
from ..starts import moments, survey
from ..starts.survey import Survey, Surveyor
from ..state import Component, State, components, with_components
from .loop import warmed_up

_FIRST_PASSES = 20  # with no warm start, ICA is allowed at least this many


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
    state = loops.drive(init_from_rows, view.rows, view.config)
    return advice.on_bandwidth(view.outward(state), view.given)


def init_from_rows(rows: Rows, config: Config) -> State:
    """`init_from` on checked rows, which hold the responsibilities."""
    state = begin(rows, surveyed(rows, config), rows.posterior.shape[1], False, config)
    return warmed_up(rows, state)


def surveyed(rows: Rows, config: Config) -> Survey:
    """What all restarts need to know of the columns."""
    plain = dataclasses.replace(rows, posterior=None, labels=None)
    return _survey(plain, surveyor=presets.of(config).survey, unmixed=unmixes(config))


@on_rows()
def _survey(rows: Rows, *, surveyor: Surveyor, unmixed: bool) -> Survey:
    return survey.of(rows, surveyor, unmixed)


@on_rows()
def begin(
    rows: Rows, found: Survey, used: Int[Array, ""], trusted: Bool[Array, ""], config: Config
) -> State:
    """Steps 2-4 on the rows' responsibilities, which are `trusted` if they are a fit's."""
    preset, m = presets.of(config), rows.posterior.shape[1]
    passes = max(config.ica_max_iter, _FIRST_PASSES)
    patient = tunable.changed(config, ica_max_iter=passes, density=None)
    blank = moments.blank_state(m, used, found, patient)
    state, expected, spread = moments.first(rows, blank, preset.moments)
    if preset.prior is not None:
        spread = preset.prior(spread, state.columns.active, trusted)
    n_rows = expected.mass.sum()

    def first(c: Component, own: Expected, spread: Spread) -> tuple:
        members = own.members(rows, state, n_rows)
        c, accepted = preset.first(members, c, spread)
        if not config.density:
            return c, accepted, False
        # The user's rule holds from here on. If it fails, the state keeps a density to go by.
        logs = rules.densities(members._replace(config=config), c.log_density, c.scale)
        sound = jnp.isfinite(logs).all()
        return c._replace(log_density=jnp.where(sound, logs, c.log_density)), accepted, sound

    updated, accepted, shaped = jax.vmap(first)(components(state), expected, spread)
    solver = mm.counted(state.solver, config, accepted, shaped)
    new = dataclasses.replace(state, weights=expected.mass / n_rows, n_rows=n_rows, solver=solver)
    new = with_components(new, updated)
    valid = jnp.isfinite(rows.mass()) & found.columns.active.any()
    status = mm.status_of(new, blank, expected.mass, valid)
    # A start that broke down has no earlier state to keep, so the blank one stands in.
    kept = choose(mm.is_finite(new), new, blank)
    return dataclasses.replace(kept, config=config, status=status)
