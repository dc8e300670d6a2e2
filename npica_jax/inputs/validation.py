"""The door. A public function's data are checked here once, and go on as `Rows`."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..config import Config, has_rules, integer
from ..runtime import meshes
from ..runtime.rows import Rows
from ..state import State
from . import advice, arrays, placement
from .admission import SUM_TOLERANCE, admit
from .arrays import Table, inspectable, working_dtype
from .limits import MAX_COMPONENTS, check_size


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
    X: Any, n_components: Any, config: Any, sample_weight: Any, labels: Any, *posterior: Any
) -> tuple[Rows, int]:
    """Rows for a new fit, and the number of components, which `posterior` may give instead."""
    if not isinstance(config, Config):
        raise ValueError(f"config must be a Config, such as Config.paper(); got {config!r}.")
    table = arrays.table(X)
    given = _posterior(posterior[0], len(table.values), None) if posterior else None
    n_components = n_components if given is None else given.shape[1]
    m, dtype = integer("n_components", n_components, 1, MAX_COMPONENTS), working_dtype(table.values)
    return _to_fit(table, sample_weight, labels, given, m, config, dtype, whole=True), m


def rows_to_refit(state: State, X: Any, sample_weight: Any, labels: Any, *posterior: Any) -> Rows:
    """Rows for further steps from `state`, in its precision."""
    table, m, dtype = matching(state, X), len(state.means), working_dtype(state.means)
    given = _posterior(posterior[0], len(table.values), m) if posterior else None
    return _to_fit(table, sample_weight, labels, given, m, state.config, dtype, whole=False)


def rows_to_score(
    state: State, X: Any, sample_weight: Any = None, labels: Any = None, gaps: bool = False
) -> tuple[Rows, Any]:
    """Rows to evaluate under `state`, and their number. `gaps` allows NaN whatever the setting."""
    table, m, dtype = matching(state, X), len(state.means), working_dtype(state.means)
    X, n, missing = (
        table.values,
        table.values.shape[0],
        gaps or state.config.missing == "marginalise",
    )
    if inspectable(X):
        arrays.check_values(table, dtype, gaps=missing)
    w, labels = arrays.weights(sample_weight, n), arrays.labels(labels, n, m)
    rows = placement.rows(X, w, labels, None, dtype, padded=True)
    rows = placement.with_gaps(rows, X, state.config) if missing else rows
    plain = w is None and labels is None and not rows.gaps
    return rows if plain else admit(rows, m, w is not None, needed=0), n


def _to_fit(
    table: Table,
    sample_weight: Any,
    labels: Any,
    posterior: Any,
    m: int,
    config: Config,
    dtype: np.dtype,
    whole: bool,
) -> Rows:
    X, (n, r), missing = table.values, table.values.shape, config.missing == "marginalise"
    if n == 0:
        raise ValueError("X is empty: it has 0 rows.")
    if config.blocks is not None and len(config.blocks) != r:
        raise ValueError(f"blocks has {len(config.blocks)} entries, but X has {r} columns.")
    mine = n if meshes.of_rows(X)[0] is None else n // jax.process_count()
    check_size(mine, r, m, config, dtype.itemsize)
    w, labels, needed = arrays.weights(sample_weight, n), arrays.labels(labels, n, m), max(m, 2)
    if inspectable(X):
        arrays.check_values(table, dtype, gaps=missing)
    if inspectable(X) and inspectable(w):
        used = slice(None) if w is None or np.asarray(w).all() else np.asarray(w) > 0
        kept = arrays.readable(X)[used]
        arrays.check_precision(kept, dtype)
        _check_enough_rows(_observed(table, kept) if missing else kept, m)
        if w is not None:
            advice.on_weights(kept, np.asarray(w)[used])
    if posterior is not None and inspectable(posterior) and inspectable(w):
        _check_sums(np.asarray(posterior), w, dtype, whole)
    # A user's rule must see the rows as they were given.
    rows = placement.rows(X, w, labels, posterior, dtype, padded=not has_rules(config))
    rows = placement.with_gaps(rows, X, config) if missing else rows
    plain = inspectable(X) and w is None and labels is None and posterior is None and not rows.gaps
    return rows if plain else admit(rows, m, w is not None, needed, whole)


def _posterior(given: Any, n: int, m: int | None) -> Any:
    found = arrays.real(given, "posterior")
    if found.ndim != 2 or len(found) != n or m not in (None, found.shape[1]):
        raise ValueError(
            f"posterior must have shape ({n}, {m or 'n_components'}), got {found.shape}. "
            "Turn labels into responsibilities with jax.nn.one_hot."
        )
    return found


def _check_sums(p: np.ndarray, w: Any, dtype: np.dtype, whole: bool) -> None:
    arrays.check_values(Table(p), dtype, "posterior")
    excess = p.sum(1, dtype=float) - 1
    bad = (p < 0).any(1) | ((abs(excess) if whole else excess) >= SUM_TOLERANCE)
    bad &= w is None or np.asarray(w) > 0
    if bad.any():
        total = "1" if whole else "at most 1"
        raise ValueError(
            f"Each row of posterior must be non-negative and sum to {total}; "
            f"row {bad.argmax()} is {p[bad.argmax()]}."
        )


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
    if len(np.unique(np.asarray(X[: 8 * needed], float), axis=0)) < needed:
        distinct = len(np.unique(np.asarray(X, float), axis=0))
        if distinct < needed:
            raise ValueError(
                f"X has too few distinct rows: {distinct}, and n_components={m} needs {needed}."
            )
