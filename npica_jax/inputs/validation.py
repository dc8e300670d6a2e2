"""Checks of a call's arguments together, which turn its data into `Rows`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..config import Config, integer
from ..runtime import meshes
from ..runtime.compiling import on_rows
from ..runtime.rows import Rows
from ..state import State
from . import advice, arrays, placement
from .arrays import Table, inspectable, working_dtype
from .limits import MAX_COMPONENTS, check_size

_SUM_TOLERANCE = 1e-2  # how far a row of given memberships may be from summing to one


def check_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", np.dtype(object)), getattr(key, "shape", None)
    typed = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not typed and not (dtype == np.uint32 and shape in ((2,), (4,))):
        raise ValueError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}.")


def check_state(state: Any) -> None:
    if not isinstance(state, State):
        hint = " Pass result.state." if hasattr(state, "state") else ""
        raise ValueError(f"state must be a State, got {type(state).__name__}.{hint}")
    if state.means.ndim != 2:
        raise ValueError(
            f"state is a batch of shape {state.means.shape[:-2]}. Use jax.vmap, or pick one with "
            "jax.tree.map(lambda leaf: leaf[i], state)."
        )


def rows_to_fit(
    X: Any,
    n_components: Any,
    config: Any,
    sample_weight: Any,
    labels: Any = None,
    dtype: np.dtype | None = None,
) -> tuple[Rows, int]:
    """Rows for a new fit, and the number of components."""
    if not isinstance(config, Config):
        raise ValueError(f"config must be a Config, such as Config.paper(); got {config!r}.")
    m, table = integer("n_components", n_components, 1, MAX_COMPONENTS), arrays.table(X)
    X, (n, r), missing = table.values, table.values.shape, config.missing == "marginalise"
    if config.blocks is not None and len(config.blocks) != r:
        raise ValueError(f"blocks has {len(config.blocks)} entries, but X has {r} columns.")
    dtype = working_dtype(X) if dtype is None else dtype
    mine = n if meshes.of_rows(X)[0] is None else n // jax.process_count()
    check_size(mine, r, m, config, dtype.itemsize)
    w, labels = arrays.weights(sample_weight, n), arrays.labels(labels, n, m)
    if inspectable(X):
        arrays.check_values(table, dtype, gaps=missing)
        if w is None or inspectable(w):
            kept = np.asarray(X)
            if w is not None and not np.asarray(w).all():
                kept = kept[np.asarray(w) > 0]
            arrays.check_precision(kept, dtype)
            _check_enough_rows(_observed(table, kept) if missing else kept, m)
            if w is not None:
                advice.on_weights(kept, np.asarray(w)[np.asarray(w) > 0])
    return placement.rows(X, w, labels, dtype, missing, m), m


def rows_and_posterior(
    X: Any, posterior: Any, config: Any, sample_weight: Any, labels: Any = None
) -> tuple[Rows, Float[Array, "n m"]]:
    X, posterior = arrays.table(X), arrays.real(posterior, "posterior")
    n = len(X.values)
    if posterior.ndim != 2 or len(posterior) != n:
        raise ValueError(
            f"posterior must have shape ({n}, n_components), got {posterior.shape}. "
            "Turn labels into memberships with jax.nn.one_hot."
        )
    rows, _ = rows_to_fit(X, posterior.shape[1], config, sample_weight, labels)
    if inspectable(posterior):
        p = np.asarray(posterior)
        arrays.check_values(Table(p), rows.X.dtype, "posterior")
        bad = (p < 0).any(1) | (np.abs(p.sum(1) - 1) >= _SUM_TOLERANCE)
        bad &= np.asarray(rows.weights)[: len(p)] > 0 if inspectable(rows.weights) else False
        if bad.any():
            raise ValueError(
                "Each row of posterior must be non-negative and sum to 1; "
                f"row {bad.argmax()} is {p[bad.argmax()]}."
            )
    posterior = placement.place(posterior, rows.X)
    return rows.reweighted(_unless_unsound(rows, posterior)), posterior


@on_rows(sharded_inputs=2, row_axis=0)
def _unless_unsound(rows: Rows, posterior: Float[Array, "n m"]) -> Float[Array, " n"]:
    """The weights, made invalid where the memberships are: traced ones cannot raise."""
    sound = (posterior >= 0).all(1) & (jnp.abs(posterior.sum(1) - 1) < _SUM_TOLERANCE)
    return jnp.where(sound | (rows.weights == 0), rows.weights, jnp.nan)


def rows_for(
    state: State, X: Any, sample_weight: Any = None, labels: Any = None, gaps: bool = False
) -> Rows:
    """Rows to evaluate under `state`, in its precision. `gaps` allows NaN whatever the setting."""
    table, dtype = matching(state, X), working_dtype(state.means)
    n, m = table.values.shape[0], len(state.means)
    missing = gaps or state.config.missing == "marginalise"
    if inspectable(table.values):
        arrays.check_values(table, dtype, gaps=missing)
    w, labels = arrays.weights(sample_weight, n), arrays.labels(labels, n, m)
    return placement.rows(table.values, w, labels, dtype, missing, m)


def rows_to_refit(state: State, X: Any, sample_weight: Any, labels: Any) -> Rows:
    """Rows for further steps from `state`."""
    X, dtype = matching(state, X), working_dtype(state.means)
    return rows_to_fit(X, len(state.means), state.config, sample_weight, labels, dtype)[0]


def matching(state: State, X: Any) -> Table:
    check_state(state)
    table, r = arrays.table(X, allow_empty=True), state.means.shape[1]
    if (width := table.values.shape[1]) != r:
        raise ValueError(f"X has {width} columns, but the state was fitted to {r} columns.")
    return table


def points(state: State, u: Any) -> Float[Array, " k"]:
    check_state(state)
    u = arrays.real(u, "u")
    if u.ndim != 1:
        raise ValueError(f"u must be 1-D, got shape {u.shape}.")
    if inspectable(u) and np.isnan(u).any():
        raise ValueError(f"u holds NaN at position {np.isnan(u).argmax()}.")
    return placement.on_device(u, state.means.dtype)


def _observed(table: Table, kept: np.ndarray) -> np.ndarray:
    """The rows that hold a value, with gaps that compare equal. Refuses an empty column."""
    gaps = np.isnan(kept)
    if gaps.all(0).any():
        raise ValueError(
            f"X has no observed value in {table.column(gaps.all(0).argmax())}: drop it."
        )
    return np.where(gaps, np.inf, kept)[~gaps.all(1)] if gaps.any() else kept


def _check_enough_rows(X: np.ndarray, m: int) -> None:
    needed = max(m, 2)
    if len(X) < needed:
        raise ValueError(
            f"X has too few rows: {len(X)} of positive weight, and n_components={m} needs {needed}."
        )
    # The first rows nearly always settle it, without sorting them all.
    if len(np.unique(X[: 8 * needed].astype(float), axis=0)) < needed:
        distinct = len(np.unique(X.astype(float), axis=0))
        if distinct < needed:
            raise ValueError(
                f"X has too few distinct rows: {distinct}, and n_components={m} needs {needed}."
            )
