"""Random starting states, and the subsample that they are sought in."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real

from .. import mm, presets
from ..config import Config
from ..inputs import advice, health, validation
from ..runtime.compiling import on_rows
from ..runtime.rows import Rows
from ..starts import preparation
from ..starts.base import Task
from ..starts.preparation import Shared
from ..state import State
from .loop import count_rows

SUBSAMPLE = 16384  # starts are sought among at most this many rows
_LABELLED = 0.25  # labelled rows fill at least about this much of a subsample
_OVERLAP = 0.15  # of the weights' entropy: clusters overlap if the memberships keep this much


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
    whole, m = validation.rows_to_fit(X, n_components, config, sample_weight, labels)
    whole, valid, few = search_rows(whole, key, config)
    rows, sample, shared = prepare(few, key, m, config)
    start, steps = presets.of(config).start, presets.of(config).first_steps
    p, _ = partition(rows, sample, shared, key, np.int32(0), np.False_, m=m, start=start)
    state = mm.warm_up(rows, p, mm.begin(rows, p, shared, config=config, steps=steps))
    return advice.on_bandwidth(state if few is whole else for_all_rows(whole, valid, state))


def is_large(rows: Rows) -> bool:
    """Whether the data outnumber a subsample. For whole arrays, not one device's part."""
    return len(rows.X) > SUBSAMPLE


def search_rows(rows: Rows, key: PRNGKeyArray, config: Config) -> tuple[Any, Any, Any]:
    """All the rows, whether they are valid, and those on which restarts are run and compared.

    If the last are a subsample, the first have been counted. If not, that is left to `prepare`.
    """
    if presets.of(config).from_subsample is None or not is_large(rows):
        return rows, None, rows
    rows, valid = count_rows(rows)
    return rows, valid, dataclasses.replace(_draw(rows, key), mesh=rows.mesh)


@on_rows()
def _draw(rows: Rows, key: PRNGKeyArray) -> Any:
    """`Rows`: a stratified draw by weight, the same on every device however the rows are split."""
    jitter = jax.random.uniform(key, (SUBSAMPLE,), jnp.float32).astype(rows.X.dtype)
    quantiles = (jnp.arange(SUBSAMPLE, dtype=jitter.dtype) + jitter) / SUBSAMPLE
    w, n = rows.weights, rows.total(rows.weights.sum())
    each = jnp.full(SUBSAMPLE, jnp.minimum(n / SUBSAMPLE, 1))
    if rows.labels is None:
        return Rows(rows.pick(w, quantiles), each, gaps=rows.gaps)
    # A few labels among many rows must not be lost, so they are drawn more often and weigh less.
    known = rows.total(jnp.where(rows.labels >= 0, w, 0).sum())
    boost = jnp.maximum(_LABELLED * n / jnp.maximum(known, 1), 1)
    joined = rows.with_values(jnp.column_stack([rows.X, rows.labels.astype(w.dtype)]))
    picked = joined.pick(jnp.where(rows.labels >= 0, boost * w, w), quantiles)
    shares, labels = jnp.where(picked[:, -1] >= 0, 1 / boost, 1), picked[:, -1].astype(jnp.int32)
    return Rows(picked[:, :-1], each * shares / shares.mean(), gaps=rows.gaps, labels=labels)


@on_rows()
def for_all_rows(rows: Rows, valid: Bool[Array, ""], state: State) -> State:
    """A state that was fitted to a subsample, made ready for these counted rows."""
    ready: Any = presets.of(state.config).from_subsample
    return health.flag_invalid(ready(state, rows.total(rows.weights.sum())), valid)


def anticipate(rows: Rows, key: PRNGKeyArray, m: int, config: Config) -> tuple[Any, Any, Any]:
    """Begin compiling a start. Returns the shapes of its memberships, state and validity."""
    shared = preparation.anticipate(rows, *presets.surveying(config))
    sample = _draw.anticipate(rows, key) if is_large(rows) else None
    start, steps = presets.of(config).start, presets.of(config).first_steps
    p, _ = partition.anticipate(rows, sample, shared, key, np.int32(0), np.False_, m=m, start=start)
    return p, mm.begin.anticipate(rows, p, shared, config=config, steps=steps), shared.valid


def prepare(rows: Rows, key: PRNGKeyArray, used: int, config: Config) -> tuple[Rows, Any, Shared]:
    """The counted rows; a subsample to search, if they are many; and what the starts share."""
    rows, shared = preparation.prepare(rows, used, *presets.surveying(config))
    return rows, _draw(rows, key) if is_large(rows) else None, shared


@on_rows(row_axis=(0, None))
def partition(
    rows: Rows,
    sample: Any,
    shared: Shared,
    key: PRNGKeyArray,
    restart: Int[Array, ""],
    rival: Bool[Array, ""],
    *,
    m: int,
    start: Callable[[Task], Float[Array, "m n"]],
) -> tuple[Float[Array, "n m"], Bool[Array, ""]]:
    """The memberships that this restart begins from, and whether their clusters overlap."""
    key, rival = jax.random.fold_in(key, restart), jnp.where(rival, restart, 0)
    p = start(Task(key, m, shared.used, rival, shared.survey, rows, sample or rows))
    mass, doubt = rows.total((p @ rows.weights, entr(p).sum(0) @ rows.weights))
    return p.T, doubt > _OVERLAP * mass.sum() * entr(mass / mass.sum()).sum()
