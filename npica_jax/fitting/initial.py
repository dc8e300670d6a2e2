"""First states: from given responsibilities, or from those that a preset's start finds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real

from .. import health, presets
from ..component import Component, components, with_components
from ..config import Config
from ..e_step.expectation import Expected
from ..ica.whitening import Spread
from ..inputs import advice, validation
from ..runtime.compiling import on_rows, public
from ..runtime.rows import Rows
from ..runtime.trees import choose
from ..starts import moments, survey
from ..starts.base import Task, blank_state
from ..starts.survey import Survey, Surveyor
from ..state import State
from . import loop, subsample

_FIRST_PASSES = 20  # with no warm start, ICA is allowed at least this many
_OVERLAP = 0.15


@public
def init(
    key: PRNGKeyArray,
    X: Real[ArrayLike, "n r"],
    n_components: int,
    config: Config = Config(),
    *,
    sample_weight: Real[ArrayLike, " n"] | None = None,
    labels: Real[ArrayLike, " n"] | None = None,
) -> State:
    """A starting state, from k-means or, for the default, a consensus of Student's t mixtures.

    Args:
        key: a JAX random key.
        X: the rows.
        n_components: the number of clusters; static under jit.
        config: the settings; static under jit.
        sample_weight: how many rows each counts for.
        labels: each row's component, or -1 where that is unknown.

    Returns:
        The state from which `fit`'s first restart would run.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> npica.init(jax.random.key(0), X, 2).unmixing.shape
        (2, 2, 2)
    """
    validation.check_key(key)
    rows, m = validation.rows_to_fit(X, n_components, config, sample_weight, labels)
    few = subsample.to_search(rows, key, config)
    first = start(few, key, np.int32(0), np.False_, surveyed(few, config), m, m, config)
    state = loop.warm_up(*first[:2])
    return advice.on_bandwidth(state if few is rows else subsample.for_all_rows(rows, state))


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
    rows, _ = validation.rows_to_fit(X, None, config, sample_weight, None, posterior)
    return from_posterior(rows, config)


def from_posterior(rows: Rows, config: Config) -> State:
    """`init_from`, on rows that have passed the door."""
    found, used = surveyed(rows, config), np.int32(rows.posterior.shape[1])
    return advice.on_bandwidth(
        loop.warm_up(rows, begin(rows, found, used, np.False_, config=config))
    )


def surveyed(rows: Rows, config: Config) -> Survey:
    """What all restarts need to know of the columns."""
    plain = dataclasses.replace(rows, posterior=None)
    return _survey(plain, surveyor=presets.of(config).survey, unmixed=config.ica != "none")


@on_rows()
def _survey(rows: Rows, *, surveyor: Surveyor, unmixed: bool) -> Survey:
    return survey.of(rows, surveyor, unmixed)


def start(
    rows: Rows,
    key: PRNGKeyArray,
    restart: Any,
    rival: Any,
    found: Survey,
    m: int,
    used: int,
    config: Config,
) -> tuple[Rows, State, Any]:
    """The rows with the start's responsibilities, and the state before its warm-up."""
    sample = subsample.draw(rows, key) if subsample.is_large(rows) else None
    count = np.int32(used)
    p, overlap = _partition(
        rows, sample, found, key, count, restart, rival, m=m, start=presets.of(config).start
    )
    rows = dataclasses.replace(rows, posterior=p)
    return rows, begin(rows, found, count, np.True_, config=config), overlap


@on_rows(row_axis=(0, None))
def _partition(
    rows: Rows,
    sample: Any,
    found: Survey,
    key: PRNGKeyArray,
    used: Int[Array, ""],
    restart: Int[Array, ""],
    rival: Bool[Array, ""],
    *,
    m: int,
    start: Callable[[Task], Float[Array, "m n"]],
) -> tuple[Float[Array, "n m"], Bool[Array, ""]]:
    key, rival = jax.random.fold_in(key, restart), jnp.where(rival, restart, 0)
    p = start(Task(key, m, used, rival, found, rows, sample or rows))
    mass, doubt = rows.total((p @ rows.weights, entr(p).sum(0) @ rows.weights))
    return p.T, doubt > _OVERLAP * mass.sum() * entr(mass / mass.sum()).sum()


@on_rows()
def begin(
    rows: Rows, found: Survey, used: Int[Array, ""], trusted: Bool[Array, ""], *, config: Config
) -> State:
    """Steps 2-4 on the rows' responsibilities, which are `trusted` if they are a fit's."""
    preset, m = presets.of(config), rows.posterior.shape[1]
    patient = dataclasses.replace(config, ica_max_iter=max(config.ica_max_iter, _FIRST_PASSES))
    blank = blank_state(m, used, found, patient)
    state, expected, spread = moments.first(rows, blank, preset.moments)
    if preset.prior is not None:
        spread = preset.prior(spread, state.columns.active, trusted)
    n_rows = expected.mass.sum()

    def first(c: Component, own: Expected, spread: Spread) -> Component:
        return preset.first(own.members(rows, state, n_rows), c, spread)

    new = with_components(state, jax.vmap(first)(components(state), expected, spread))
    new = dataclasses.replace(new, weights=expected.mass / n_rows, n_rows=n_rows)
    valid = jnp.isfinite(rows.total(rows.weights.sum())) & found.columns.active.any()
    status = health.status(new, blank, expected.mass, valid)
    # A start that broke down has no earlier state to keep, so the blank one stands in.
    kept = choose(health.is_finite(new), new, blank)
    return dataclasses.replace(kept, config=config, status=status)
