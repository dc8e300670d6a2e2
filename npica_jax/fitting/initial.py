"""Random starting states, and what all restarts of a fit share."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real

from .. import mm, presets
from ..config import Config
from ..inputs import health, validation
from ..inputs.survey import Survey
from ..runtime.compiling import on_rows
from ..runtime.rows import Rows
from ..starts.base import Task
from ..state import State

SUBSAMPLE = 16384  # starts are sought among at most this many rows


class Shared(NamedTuple):
    """Found once for all restarts."""

    survey: Survey
    valid: Bool[Array, ""]
    sample: tuple[Float[Array, "k r"], Float[Array, " k"]] | None  # rows and weights, if n is large


def init(
    key: PRNGKeyArray,
    X: Real[ArrayLike, "n r"],
    n_components: int,
    config: Config = Config(),
    *,
    sample_weight: Real[ArrayLike, " n"] | None = None,
) -> State:
    """A starting state: k-means, or for the default the best of several Student's t mixtures.

    Args:
        key: a JAX random key.
        X: the rows.
        n_components: the number of clusters; static under jit.
        config: the settings; static under jit.
        sample_weight: how many rows each counts for.

    Returns:
        The state from which `fit`'s first restart would run.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> npica.init(jax.random.key(0), X, 2).unmixing.shape
        (2, 2, 2)
    """
    validation.check_key(key)
    rows, m = validation.rows_to_fit(X, n_components, config, sample_weight)
    rows, shared = prepare(rows, key, m, config)
    return start(rows, shared, key, np.int32(0), m=m, config=config)


def is_large(rows: Rows) -> bool:
    """Whether the data outnumber a subsample. For whole arrays, not one device's part."""
    return len(rows.X) > SUBSAMPLE


def subsample(rows: Rows, key: PRNGKeyArray) -> tuple[Float[Array, "k r"], Float[Array, " k"]]:
    """A stratified draw by weight, the same on every device however the rows are split."""
    jitter = jax.random.uniform(key, (SUBSAMPLE,), jnp.float32).astype(rows.X.dtype)
    X = rows.pick(rows.weights, (jnp.arange(SUBSAMPLE, dtype=jitter.dtype) + jitter) / SUBSAMPLE)
    return X, jnp.full(SUBSAMPLE, jnp.minimum(rows.total(rows.weights.sum()) / SUBSAMPLE, 1))


def anticipate(rows: Rows, key: PRNGKeyArray, m: int, config: Config) -> tuple[Any, Any]:
    """Begin compiling `prepare` and `start`. Returns the shapes of a state and of its validity."""
    _, shared = _prepare.anticipate(rows, key, np.int32(m), config=config, large=is_large(rows))
    return start.anticipate(rows, shared, key, np.int32(0), m=m, config=config), shared.valid


def prepare(rows: Rows, key: PRNGKeyArray, m: int, config: Config) -> tuple[Rows, Shared]:
    """The rows with their weights as counts, and what the starts need to know of them."""
    weights, shared = _prepare(rows, key, np.int32(m), config=config, large=is_large(rows))
    return rows.reweighted(weights), shared


@on_rows(row_axis=(0, None))
def _prepare(
    rows: Rows, key: PRNGKeyArray, m: Int[Array, ""], *, config: Config, large: bool
) -> tuple[Float[Array, " n"], Shared]:
    valid = rows.valid() & (rows.total((rows.weights > 0).sum()) >= jnp.maximum(m, 2))
    rows = rows.counted()
    survey = presets.of(config).survey(rows, config)
    valid &= survey.columns.active.any()
    return rows.weights, Shared(survey, valid, subsample(rows, key) if large else None)


@on_rows()
def start(
    rows: Rows,
    shared: Shared,
    key: PRNGKeyArray,
    restart: Int[Array, ""],
    *,
    m: int,
    config: Config,
) -> State:
    """The state that this restart begins from."""
    task = Task(
        key=jax.random.fold_in(key, restart),
        restart=restart,
        m=m,
        config=config,
        survey=shared.survey,
        rows=rows,
        sample=rows if shared.sample is None else Rows(*shared.sample),
        from_memberships=functools.partial(
            mm.first_state, rows, survey=shared.survey, config=config
        ),
    )
    return health.flag_invalid(presets.of(config).start(task), shared.valid)
