"""One iteration: the paper's Steps 1-4."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from . import component, grid, model, shrinkage, validation, whitening
from .batching import inverse
from .columns import Survey, survey
from .compiling import on_rows
from .config import Config
from .rows import Rows
from .state import Marginals, Prior, Search, State, Status, choose
from .whitening import Moments

_EMPTY = 1e-3  # a component with fewer rows' worth of membership than this has emptied


def step(state: State, X: ArrayLike, sample_weight: ArrayLike | None = None) -> State:
    """One whole iteration.

    If a component empties or goes singular, or traced input is invalid, the parameters stay as
    they were and `state.status` says why. Further steps then change nothing.
    """
    return _step(validation.rows_to_refit(state, X, sample_weight), state)


def init_from(
    X: ArrayLike,
    posterior: ArrayLike,
    config: Config = Config(),
    *,
    sample_weight: ArrayLike | None = None,
) -> State:
    """Steps 2-4 on given memberships (n, m), whose rows sum to one."""
    rows, memberships = validation.rows_and_posterior(X, posterior, config, sample_weight)
    return _init_from(rows, memberships, config=config)


@on_rows()
def _step(rows: Rows, state: State) -> State:
    return iterate(rows.counted(), flag_invalid(state, rows.valid()))


@on_rows("config", sharded_inputs=2)
def _init_from(rows: Rows, posterior: Array, *, config: Config) -> State:
    sound = (posterior >= 0).all(1) & (jnp.abs(posterior.sum(1) - 1) < validation.SUM_TOLERANCE)
    valid = rows.valid() & (rows.least((sound | (rows.weights == 0)).astype(jnp.int32)) > 0)
    rows = rows.counted()
    return flag_invalid(first_state(rows, posterior.T, survey(rows, config), config), valid)


def flag_invalid(state: State, valid: Array) -> State:
    status = jnp.where(valid, state.status, jnp.int32(Status.INVALID_INPUT))
    return dataclasses.replace(state, status=status)


def iterate(rows: Rows, state: State) -> State:
    """Step 1, gathering the moments for Steps 2 and 3 in the same pass; then the rest."""
    factors, tables = model.log_factors(state), model.membership_tables(state)

    def memberships(x: Array, w: Array) -> tuple[tuple[Array, Moments], Array]:
        v = model.grid_values(state, x)
        p, log_total = model.normalise(model.log_joint(factors, tables, v))
        return (w @ log_total, _moments(state, v, p * w[None])), p

    (log_likelihood, sums), posterior = rows.scan(memberships)
    new = _update(rows, state, posterior, sums, first=False)
    new = dataclasses.replace(new, last_objective=objective(state, log_likelihood, sums.mass.sum()))
    status = jnp.where(state.status == Status.RUNNING, new.status, state.status)
    return dataclasses.replace(choose(status == Status.RUNNING, new, state), status=status)


def objective(state: State, log_likelihood: Array, n: Array) -> Array:
    """The preset's objective, given the sum of Step 1's log normalisers."""
    return (state.weights.sum() if state.config._recipe.smoothed else 0) - log_likelihood / n


def first_state(rows: Rows, posterior: Array, overall: Survey, config: Config) -> State:
    """Steps 2-4 on memberships (m, n), with no earlier state to start from."""
    blank = blank_state(len(posterior), overall, config)

    def measure(_: Array, carry: tuple[Array, Moments]) -> tuple[Array, Moments]:
        centres, sums = carry
        shifts = jax.vmap(whitening.mean_and_covariance, (0, None))(sums, blank.columns.active)[0]
        centres += shifts @ inverse(blank.to_grid[0]).T
        at = dataclasses.replace(blank, centres=centres)
        return centres, rows.sum(
            lambda x, w, p: _moments(at, model.grid_values(at, x), p * w[None]), posterior
        )

    # Moments are accurate only about a point near the mean, so the first rounds find one.
    zeros = Moments(
        *(jnp.zeros_like(a) for a in (*[blank.weights] * 2, blank.means, blank.unmixing))
    )
    centres, sums = lax.fori_loop(0, 3, measure, (blank.centres, zeros))
    new = _update(rows, dataclasses.replace(blank, centres=centres), posterior, sums, first=True)
    return finite_or(new, blank)


def finite_or(state: State, blank: State) -> State:
    """A failed start has no earlier state, so `blank` stands in, with the failure's status."""
    kept = choose(_finite(state), state, blank)
    return dataclasses.replace(kept, status=state.status)


def blank_state(m: int, overall: Survey, config: Config) -> State:
    """m copies of one Gaussian for all the data."""
    overall = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, jnp.ones_like(a)), overall)
    r, dtype = len(overall.centre), overall.centre.dtype
    ones, eye = jnp.ones(r, dtype), jnp.eye(r, dtype=dtype)
    raw = config.ica == "none"
    table = (
        jnp.asarray(-0.5 * grid.nodes(config.grid_size) ** 2 - 0.919, dtype)[None] * ones[:, None]
    )
    stack = functools.partial(jax.tree.map, lambda a: jnp.broadcast_to(a, (m, *a.shape)))
    zero = jnp.zeros((), dtype)
    return State(
        config=config,
        weights=jnp.full(m, 1 / m, dtype),
        means=stack(overall.centre),
        unmixing=stack(eye if raw else overall.whitener),
        bandwidths=stack(ones),
        status=jnp.int32(Status.RUNNING),
        centres=stack(overall.centre),
        scales=stack(overall.columns.scale if raw else ones),
        marginals=stack(Marginals(table, table, ones, zero)),
        search=stack(Search(zero + 1, 0 * eye)),
        columns=overall.columns,
        n_rows=zero,
        prior=Prior(zero, zero),
        last_objective=zero,
    )


def _moments(state: State, v: Array, weights: Array) -> Moments:
    def one(v: Array, weights: Array) -> Moments:
        if state.config._recipe.covariance != "shrunk":
            return whitening.moments(v, weights)
        active = state.columns.active
        return whitening.moments(
            v, weights, shrinkage.trust(whitening.distances(v, active), active)
        )

    return jax.vmap(one)(v, weights)


def _finite(state: State) -> Array:
    # Every other field feeds into one of these.
    parts = state.weights, state.means, state.unmixing, state.marginals.log_density
    return jnp.isfinite(jnp.concatenate([part.ravel() for part in parts])).all()


def _update(rows: Rows, old: State, posterior: Array, sums: Moments, *, first: bool) -> State:
    """Steps 2-4 for all components, and the status that they leave."""
    config = old.config
    means, covariances, prior = shrinkage.locations_and_covariances(
        sums, old.centres, old.to_grid, old.columns, config
    )
    update = functools.partial(component.update, rows, config=config, first=first)
    parts, singular = jax.vmap(update, (0, 0, 0, 0, 0, None))(
        posterior, component.split(old), sums.mass, means, covariances, old.columns
    )
    new = dataclasses.replace(
        old,
        weights=sums.mass / sums.mass.sum(),
        means=means,
        n_rows=sums.mass.sum(),
        prior=prior,
        **parts._asdict(),
    )
    return with_status(new, sums.mass, singular.any())


def with_status(state: State, mass: Array, singular: Array) -> State:
    status = jnp.where(singular | ~_finite(state), Status.SINGULAR, Status.RUNNING)
    status = jnp.where((mass < _EMPTY).any(), Status.EMPTY_COMPONENT, status)
    return dataclasses.replace(state, status=status.astype(jnp.int32))
