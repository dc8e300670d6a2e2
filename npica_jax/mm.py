"""One iteration: Steps 1-4 of Zhu and Hunter's algorithm, by the rules that the preset names."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Real

from . import presets
from .component import Component, Expected, renew_all
from .config import Config
from .ica import whitening
from .ica.whitening import Moments
from .inputs import advice, health, validation
from .presets.base import Preset, Steps
from .reading.expectation import Held, expect, first_moments, mean_log_likelihood
from .runtime.compiling import on_rows
from .runtime.rows import Rows
from .starts.base import blank_state, finite_or
from .starts.preparation import Shared, prepare
from .state import State

_FIRST_PASSES = 20  # with no warm start, ICA is allowed at least this many
_COARSE_GRID = 256  # up to here, unoptimised code takes milliseconds a step


def iterate(rows: Rows, state: State, held: Held | None = None) -> State:
    preset = presets.of(state.config)
    marginals = preset.marginals(state)
    # Step 1: each row's memberships. The same pass takes the sums for Steps 2 and 3.
    log_likelihood, expected, sums = expect(rows, state, marginals, preset.steps.moments, held)
    new = _update(preset.steps, rows, state, expected, sums)
    value = preset.objective(state, marginals, log_likelihood / new.n_rows)
    new = dataclasses.replace(new, solver=new.solver._replace(last_objective=value))
    return health.unless_failed(new, state)


def _update(steps: Steps, rows: Rows, old: State, expected: Expected, sums: Moments) -> State:
    # Step 2: the mixing weights.
    n_rows = sums.mass.sum()
    weights = sums.mass / n_rows

    # Step 3a: centring. The covariances are taken here too, as they may borrow from each other.
    spread, old = steps.shrink(whitening.centre(sums, old.means, old.to_grid, old.columns), old)

    def renew(c: Component) -> Component:
        c = steps.whiten(c)  # Step 3b: decorrelating.
        c = steps.unmix(steps.bandwidths(c))  # Step 3c: ICA.
        return steps.densities(c)  # Step 4: kernel estimates of the sources' densities.

    new, singular = renew_all(renew, rows, old, expected, spread)
    new = dataclasses.replace(new, weights=weights, n_rows=n_rows)
    return health.with_status(new, old.weights, sums.mass, singular)


def objective(rows: Rows, state: State, preset: Preset) -> Float[Array, ""]:
    marginals = preset.marginals(state)
    return preset.objective(state, marginals, mean_log_likelihood(rows, state, marginals))


def step(
    state: State,
    X: Real[ArrayLike, "n r"],
    sample_weight: Real[ArrayLike, " n"] | None = None,
    *,
    labels: Real[ArrayLike, " n"] | None = None,
) -> State:
    """One whole iteration.

    Args:
        state: from `init`, `init_from`, an earlier step or a result.
        X: the rows.
        sample_weight: how many rows each counts for.
        labels: each row's component, or -1 where that is unknown.

    Returns:
        The next state. If a component empties or goes singular, or traced input is invalid, the
        parameters stay as they were and `status` says why. Further steps then change nothing.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.init(jax.random.key(0), X, 2)
        >>> npica.step(state, X).means.shape
        (2, 2)
    """
    return _step(validation.rows_to_refit(state, X, sample_weight, labels), state)


def init_from(
    X: Real[ArrayLike, "n r"],
    posterior: Real[ArrayLike, "n m"],
    config: Config = Config(),
    *,
    sample_weight: Real[ArrayLike, " n"] | None = None,
) -> State:
    """Steps 2-4 on given memberships.

    Args:
        X: the rows.
        posterior: each row's memberships, which sum to one.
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
    rows, memberships = validation.rows_and_posterior(X, posterior, config, sample_weight)
    return from_posterior(rows, memberships, config)


def has_fine_grid(state: State) -> bool:
    """Whether a step is much work, however few the rows."""
    return state.config.grid_size > _COARSE_GRID


@on_rows(busy=lambda _, state: has_fine_grid(state))
def _step(rows: Rows, state: State) -> State:
    return iterate(rows.counted(), health.flag_invalid(state, rows.valid()))


def from_posterior(rows: Rows, posterior: Float[Array, "n m"], config: Config) -> State:
    """`init_from`, on rows that have passed validation."""
    rows, shared = prepare(rows, posterior.shape[1], *presets.surveying(config))
    state = begin(rows, posterior, shared, config=config, steps=presets.of(config).given_steps)
    return advice.on_bandwidth(warm_up(rows, posterior, state))


@on_rows(sharded_inputs=2)
def begin(
    rows: Rows, memberships: Float[Array, "n m"], shared: Shared, *, config: Config, steps: Steps
) -> State:
    """Steps 2-4 on given memberships, with no earlier state to start from."""
    m = memberships.shape[1]
    patient = dataclasses.replace(config, ica_max_iter=max(config.ica_max_iter, _FIRST_PASSES))
    blank = blank_state(m, shared.survey, patient)
    weights = jnp.where(jnp.arange(m) < shared.used, blank.weights, 0)
    blank = dataclasses.replace(blank, weights=weights)
    new = _update(steps, rows, *first_moments(rows, blank, memberships.T, steps.moments))
    state = dataclasses.replace(finite_or(new, blank), config=config)
    return health.flag_invalid(state, shared.valid)


def warm_up(rows: Rows, memberships: Float[Array, "n m"], state: State) -> State:
    """The preset's steps with the memberships held, if it takes any."""
    return _warm_up(rows, memberships, state) if presets.of(state.config).warm_up else state


@on_rows(sharded_inputs=2)
def _warm_up(rows: Rows, memberships: Float[Array, "n m"], state: State) -> State:
    held, count = Held(memberships.T, jnp.bool_(True)), presets.of(state.config).warm_up
    return lax.fori_loop(0, count, lambda _, s: iterate(rows, s, held), state)
