"""Large data: the subsample on which restarts are run, and the way back to all the rows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .. import mm, presets
from ..algorithm.paper import BANDWIDTH_RATE, with_bandwidths
from ..config import Config
from ..default import outliers
from ..inputs import placement
from ..runtime.compiling import on_rows
from ..runtime.loops import choose
from ..runtime.rows import SUBSAMPLE, Rows
from ..state import State, Status, components

_LABELLED = 0.25  # labelled rows make up at least about this share of a subsample


def is_large(rows: Rows) -> bool:
    """Whether there are more rows than a subsample takes. Call it on whole arrays, not shards."""
    return len(rows.X) > SUBSAMPLE


def to_search(rows: Rows, key: PRNGKeyArray, config: Config) -> Any:
    """The `Rows` on which restarts are run and compared: all of them, or a subsample."""
    if not is_large(rows) or not presets.of(config).on_subsample:
        return rows
    few = dataclasses.replace(draw(rows, key), mesh=rows.mesh, copied_along=rows.axis)
    return placement.with_missing(few, few.X, config) if rows.max_missing else few


@on_rows()
def draw(rows: Rows, key: PRNGKeyArray) -> Any:
    """A stratified sample by weight, as `Rows`. It does not depend on how the rows are sharded."""
    jitter = jax.random.uniform(key, (SUBSAMPLE,), jnp.float32).astype(rows.X.dtype)
    quantiles = (jnp.arange(SUBSAMPLE, dtype=jitter.dtype) + jitter) / SUBSAMPLE
    w, n = rows.weights, rows.mass()
    each = jnp.full(SUBSAMPLE, jnp.where(jnp.isfinite(n), jnp.minimum(n / SUBSAMPLE, 1), jnp.inf))
    if rows.labels is None:
        return Rows(rows.pick(w, quantiles), each, max_missing=rows.max_missing)
    # A few labels among many rows must not be lost, so they are drawn more often and weigh less.
    known = rows.total(jnp.where(rows.labels >= 0, w, 0).sum())
    boost = jnp.maximum(_LABELLED * n / jnp.maximum(known, 1), 1)
    joined = rows.with_values(jnp.column_stack([rows.X, rows.labels.astype(w.dtype)]))
    picked = joined.pick(jnp.where(rows.labels >= 0, boost * w, w), quantiles)
    shares, labels = jnp.where(picked[:, -1] >= 0, 1 / boost, 1), picked[:, -1].astype(jnp.int32)
    return Rows(
        picked[:, :-1], each * shares / shares.mean(), max_missing=rows.max_missing, labels=labels
    )


@on_rows()
def for_all_rows(rows: Rows, state: State) -> State:
    """A state that was fitted to a subsample, made ready for all these rows."""
    # With a step size of zero, the next step refits the densities even if that raises the
    # objective.
    solver = state.solver._replace(step_size=jnp.zeros_like(state.weights))
    new = dataclasses.replace(with_bandwidths_for(rows, state), solver=solver)
    failed = dataclasses.replace(state, status=jnp.int32(Status.SINGULAR))
    new = choose(jnp.isfinite(new.bandwidths).all(), new, failed)
    return choose(state.n_rows == 0, state, new)


def with_bandwidths_for(rows: Rows, state: State) -> State:
    """The state's bandwidths and limits for this many rows. A failed rule gives infinity."""
    n, h = rows.mass(), state.bandwidths
    if state.config.bandwidth is None:
        h *= (n / jnp.maximum(state.n_rows, 1)) ** BANDWIDTH_RATE
    elif callable(state.config.bandwidth):
        _, _, members = mm.e_step_for(rows)(
            rows, state, state.densities.log_density, lambda *_: None
        )
        h = members.for_each(with_bandwidths, components(state)).bandwidths
    limits = outliers.for_more_rows(state.solver.limits, n / jnp.maximum(state.n_rows, 1))
    return dataclasses.replace(
        state, bandwidths=h, n_rows=n, solver=state.solver._replace(limits=limits)
    )
