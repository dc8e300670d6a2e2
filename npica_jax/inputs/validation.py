"""A public function's data are checked here once, and go on as the `Rows` of a `View`."""

import dataclasses
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..config import (
    MAX_SOURCES,
    Config,
    has_rules,
    integer,
    is_key,
    preset_name,
    scales_wanted,
    unmixes,
)
from ..runtime import compiling
from ..runtime.compiling import on_rows
from ..runtime.loops import inspectable, is_traced
from ..runtime.messages import warn
from ..runtime.rows import FIT_DRAWS, SUBSAMPLE, Rows
from ..state import State, precision
from . import advice, arrays, frames, placement, transformations
from .arrays import Table, working_dtype
from .placement import SUM_TOLERANCE, admit, admit_posterior
from .view import View, new_view, view_of

# `n_sources="auto"` keeps this many sources, but no more than this share of an average component's
# rows. With as many sources as rows, a component would fit any partition.
_AUTO_SOURCES, _AUTO_SHARE = 24, 0.75
MAX_COLUMNS = 100_000
_JUDGED_COLUMNS = 64  # in wide data, enough to tell whether float32 suits most columns
MAX_COMPONENTS = 1024
_PADDED_COPIES = 4096  # with more values for each row, padding takes more memory than it is worth
_FILL_IN = "With n_sources no value may be missing, so fill it in, or drop its row or column"


class TooFewRows(ValueError):
    """The rows cannot be fitted, although more rows like them might be."""


def check_key(key: Any) -> None:
    if not is_key(key):
        raise ValueError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}.")


def check_state(state: Any, name: str = "state") -> None:
    if not isinstance(state, State):
        hint = " Pass result.state." if hasattr(state, "state") else ""
        raise ValueError(f"{name} must be a State, got {type(state).__name__}.{hint}")
    if state.means.ndim != 2:
        raise ValueError(
            f"{name} is a batch of shape {state.means.shape[:-2]}. Use jax.vmap, or pick one with "
            f"jax.tree.map(lambda leaf: leaf[i], {name})."
        )
    (m, k, _), r = state.densities.log_density.shape, state.means.shape[1]
    shapes = {"weights": (m,), "means": (m, r), "unmixing": (m, k, r), "bandwidths": (m, k)}
    for field, shape in shapes.items():
        if getattr(getattr(state, field), "shape", None) != shape:
            raise ValueError(f"{name}.{field} must be an array of shape {shape}.")


def rows_to_fit(
    X: Any, n_components: Any, config: Any, sample_weight: Any, labels: Any, *posterior: Any
) -> tuple[View, int]:
    """Check the rows for a new fit. Also return m, which a `posterior` may give instead."""
    if not isinstance(config, Config):
        raise ValueError(f"config must be a Config, such as Config.paper(); got {config!r}.")
    table = arrays.table(X)
    given = _posterior(posterior[0], len(table.values), None) if posterior else None
    n_components = n_components if given is None else given.shape[1]
    m, dtype = integer("n_components", n_components, 1, MAX_COMPONENTS), working_dtype(table.values)
    config = dataclasses.replace(config)  # a state's config may hold a sweep, or a bad number
    n, r = table.values.shape
    w, labels = arrays.weights(sample_weight, n), arrays.labels(labels, n, m)
    if inspectable(w):
        used = np.ones(n, bool) if w is None else np.asarray(w) > 0
        n = int(used.sum())
        if labels is not None and inspectable(labels):
            _check_classes(np.asarray(labels)[used], m)
    k = _n_sources(config, n, r, m)
    rows, given = _to_fit(table, w, labels, given, m, k, config, dtype, True)
    if "log" in (wanted := scales_wanted(config, r)):
        rows = unless_negative(rows, table, w, np.array([name == "log" for name in wanted]))
    advice.on_width(n, r, m, _auto(n, r, m), config)
    view = new_view(rows, config, k)
    return view._replace(posterior=given, names=frames.digest_of(table.names)), m


def rows_to_refit(state: State, X: Any, sample_weight: Any, labels: Any, *posterior: Any) -> View:
    """Check the rows for further steps from `state`, and cast them to its precision."""
    table, m, dtype = matching(state, X), len(state.means), precision(state)
    if table.values.shape[0] == 0:
        raise ValueError("X is empty: it has 0 rows.")
    given = _posterior(posterior[0], len(table.values), m) if posterior else None
    n, k = table.values.shape[0], state.unmixing.shape[1]
    w, labels = arrays.weights(sample_weight, n), arrays.labels(labels, n, m)
    rows, given = _to_fit(table, w, labels, given, m, k, state.config, dtype, False)
    if state.transformation is not None:
        rows = unless_negative(rows, table, w, transformations.logged(state.transformation))
    return view_of(_if_named_alike(rows, state, table), state)._replace(posterior=given)


def rows_to_score(
    state: State,
    X: Any,
    sample_weight: Any = None,
    labels: Any = None,
    allow_nan: bool = False,
    copies: int = 1,
) -> tuple[View, Any]:
    """Check rows to evaluate under `state`. Also return their number before padding.

    With `allow_nan`, values may be missing whatever the state's settings say. Rows whose result
    is many `copies` of each are not padded.
    """
    rows, n = whole_rows(state, X, sample_weight, labels, allow_nan, copies)
    return view_of(if_fitted(rows, state), state), n


def unless_negative(rows: Rows, table: Table, w: Any, logged: Any) -> Rows:
    """Refuse to fit a negative value in a logged column. If it is traced, the rows are invalid."""
    if not all(map(inspectable, (table.values, w, logged))):
        return rows.reweighted(_spoilt_if_negative(rows, logged))
    bad = (np.asarray(table.values) < 0) & np.asarray(logged)
    bad &= w is None or np.asarray(w)[:, None] > 0
    if bad.any():
        row, k = np.unravel_index(bad.argmax(), bad.shape)
        raise ValueError(
            f"X holds {float(table.values[row, k]):g} at row {row}, {table.column(k)}, which is "
            'logged and so cannot be negative. Give that column the transformation "arcsinh".'
        )
    return rows


@on_rows(row_axis=0)
def _spoilt_if_negative(rows: Rows, logged: Bool[Array, " r"]) -> Float[Array, " n"]:
    bad = ((rows.X < 0) & logged[None]).any(1) & (rows.weights > 0)
    return jnp.where(rows.total(bad.sum()) > 0, jnp.inf, rows.weights)


def is_blank(state: State) -> Any:
    """Whether the state's start failed, which leaves it no model. If that is known, warn."""
    blank = (np.asarray(state.n_rows) if inspectable(state.n_rows) else state.n_rows) == 0
    if inspectable(blank) and blank:
        warn("This state was never fitted, so it gives NaN and the label -1. See its status.")
    return blank


def if_fitted(rows: Rows, state: State) -> Rows:
    return _invalid_if(is_blank(state), rows)


def _if_named_alike(rows: Rows, state: State, table: Table) -> Rows:
    """Make the check of names that `matching` cannot make on a traced state."""
    unchecked = table.names and not inspectable(state.names)
    return _invalid_if(frames.names_differ(state.names, table.names), rows) if unchecked else rows


def _invalid_if(condition: Any, rows: Rows) -> Rows:
    if inspectable(condition) and not condition:
        return rows
    return rows.reweighted(jnp.where(condition, jnp.inf, rows.weights))


def whole_rows(
    state: State,
    X: Any,
    sample_weight: Any = None,
    labels: Any = None,
    allow_nan: bool = False,
    copies: int = 1,
) -> tuple[Rows, Any]:
    """Like `rows_to_score`, but the rows keep all their columns even if there is a subspace."""
    table, m, dtype = matching(state, X), len(state.means), precision(state)
    X, n = table.values, table.values.shape[0]
    missing = allow_nan or state.config.missing != "raise"
    if missing and state.subspace is not None:
        raise ValueError(
            "A model with n_sources cannot take missing values, fill them in, or be given columns."
        )
    if inspectable(X):
        check_values(table, dtype, missing, state.config)
        _check_resolution(X, state, dtype)
    w, labels = arrays.weights(sample_weight, n), arrays.labels(labels, n, m)
    padded = copies * X.shape[1] <= _PADDED_COPIES or copies == 1
    return _if_named_alike(placed(state, X, w, labels, missing, padded), state, table), n


def placed(state: State, X: Any, w: Any, labels: Any, missing: bool, padded: bool = True) -> Rows:
    """The `Rows` of arrays that have been checked against the state."""
    rows = placement.rows(X, w, labels, precision(state), padded)
    rows = placement.with_missing(rows, X, state.config) if missing else rows
    plain = w is None and labels is None and not rows.max_missing
    return rows if plain else admit(rows, len(state.means), w is not None, needed=0)


def _check_resolution(X: Any, state: State, dtype: np.dtype) -> None:
    """Judge rounding by the model's spread, since the rows may be too few to have one."""
    if X.dtype == dtype or not len(X) or not all(map(inspectable, jax.tree.leaves(state))):
        return
    (scale, _, active), wide = jax.device_get(state.columns), state.subspace
    spread = np.where(active, scale, np.inf) if wide is None else np.asarray(wide.noise)
    if state.transformation is not None:  # the model's spread is not that of such a column
        spread = np.where(np.asarray(state.transformation.kind), np.inf, spread)
    if arrays.may_blur(np.asarray(state.means), spread, dtype):
        arrays.check_precision(arrays.readable(X), dtype, wide is not None, spread)


def _to_fit(
    table: Table,
    w: Any,
    labels: Any,
    posterior: Any,
    m: int,
    k: int,
    config: Config,
    dtype: np.dtype,
    is_new: bool,
) -> tuple[Rows, Any]:
    X, (n, r), missing = table.values, table.values.shape, config.missing == "marginalise"
    if config.blocks is not None and len(config.blocks) != r:
        raise ValueError(f"blocks has {len(config.blocks)} entries, but X has {r} columns.")
    mine = n if compiling.mesh_of(X)[0] is None else n // jax.process_count()
    _check_size(mine, r, k, m, config, dtype.itemsize)
    if inspectable(X):
        check_values(table, dtype, missing, config)
    if inspectable(X) and inspectable(w):
        used = slice(None) if w is None or np.asarray(w).all() else np.asarray(w) > 0
        kept = arrays.readable(X)[used]
        if is_new:
            arrays.check_units(table, kept, dtype)
        if k == r:
            arrays.check_precision(kept, dtype)
        else:  # a few columns that are nearly constant do no harm
            arrays.check_precision(kept[:, :: -(-r // _JUDGED_COLUMNS)], dtype, typical=True)
        _check_enough_rows(_observed(table, kept) if missing else kept, m)
        if w is not None:
            advice.on_weights(kept, np.asarray(w)[used])
    if posterior is not None and inspectable(posterior) and inspectable(w):
        _check_sums(np.asarray(posterior), w, dtype, sums_to_one=is_new)
    # A user's rule must see the rows as they were given, and traced rows are never padded.
    padded = not has_rules(config) and not is_traced(posterior)
    rows = placement.rows(X, w, labels, dtype, padded=padded)
    rows = placement.with_missing(rows, X, config) if missing else rows
    plain = inspectable(X) and w is None and labels is None and not rows.max_missing
    rows = rows if plain else admit(rows, m, w is not None, needed=max(m, 2))
    if posterior is None:
        return rows, None
    w, posterior = admit_posterior(rows, placement.place(posterior, rows.X), sums_to_one=is_new)
    return rows.reweighted(w), posterior


def check_values(table: Table, dtype: np.dtype, missing: bool, config: Config) -> None:
    remedy = arrays.MARGINALISE if config.n_sources is None else _FILL_IN
    arrays.check_values(table, dtype, allow_nan=missing, remedy=remedy)


def _check_classes(labels: np.ndarray, m: int) -> None:
    if labels.min(initial=0) >= 0 and 0 < (count := len(np.unique(labels))) < m:
        raise TooFewRows(
            f"Every row is labelled, with {count} classes in all, so {m - count} of the {m} "
            f"components would be empty. Set n_components={count}, or add rows that are unlabelled "
            "or of the other classes. For several components in a class, fit each class apart."
        )


def _n_sources(config: Config, n: int, r: int, m: int) -> int:
    wanted = config.n_sources
    if not isinstance(wanted, int):
        return r if wanted is None else _auto(n, r, m)
    if wanted > r or n <= wanted < r:
        raise (ValueError if wanted > r else TooFewRows)(
            f"n_sources={wanted} needs at least as many columns, and more rows. "
            f"X has {n} rows and {r} columns."
        )
    return wanted


def _auto(n: int, r: int, m: int) -> int:
    """The number of sources for "auto". It is never too few to span the components' means."""
    return min(max(min(_AUTO_SOURCES, int(_AUTO_SHARE * n / m)), m - 1, 1), r)


def _posterior(given: Any, n: int, m: int | None) -> Any:
    found = arrays.real(given, "posterior")
    if found.ndim != 2 or len(found) != n or m not in (None, found.shape[1]):
        raise ValueError(
            f"posterior must have shape ({n}, {m or 'n_components'}), got {found.shape}. "
            "Turn labels into responsibilities with jax.nn.one_hot."
        )
    return found


def _check_sums(p: np.ndarray, w: Any, dtype: np.dtype, sums_to_one: bool) -> None:
    arrays.check_values(Table(p), dtype, "posterior")
    excess = p.sum(1, dtype=float) - 1
    bad = (p < 0).any(1) | ((abs(excess) if sums_to_one else excess) >= SUM_TOLERANCE)
    bad &= w is None or np.asarray(w) > 0
    if bad.any():
        total = "1" if sums_to_one else "at most 1"
        raise ValueError(
            f"Each row of posterior must be non-negative and sum to {total}; "
            f"row {bad.argmax()} is {p[bad.argmax()]}."
        )


def matching(state: State, X: Any) -> Table:
    check_state(state)
    table, r = arrays.table(X, allow_empty=True), state.means.shape[1]
    if (width := table.values.shape[1]) != r:
        raise ValueError(f"X has {width} columns, but the state was fitted to {r} columns.")
    if table.names and inspectable(state.names) and frames.names_differ(state.names, table.names):
        fitted = list(frames.names_of(state.names)[0]) or "other columns"
        raise ValueError(
            f"X has the columns {list(table.names)}, but the model was fitted to {fitted}. "
            "Select those, in that order."
        )
    return table


def points(state: State, u: Any) -> Float[Array, " k"]:
    check_state(state)
    u = arrays.real(u, "u")
    if u.ndim != 1:
        raise ValueError(f"u must be 1-D, got shape {u.shape}.")
    if inspectable(u) and np.isnan(u).any():
        raise ValueError(f"u holds NaN at position {np.isnan(u).argmax()}.")
    return placement.on_device(u, precision(state))


def _observed(table: Table, kept: np.ndarray) -> np.ndarray:
    """The rows that have an observed value, with NaN made comparable. Refuses an empty column."""
    missing = np.isnan(kept)
    if missing.all(0).any():
        raise TooFewRows(
            f"X has no observed value in {table.column(missing.all(0).argmax())}: drop it."
        )
    return np.where(missing, np.inf, kept)[~missing.all(1)] if missing.any() else kept


def _check_enough_rows(X: np.ndarray, m: int) -> None:
    needed = max(m, 2)
    if len(X) < needed:
        raise TooFewRows(
            f"X has too few rows: {len(X)} of positive weight, and n_components={m} needs {needed}."
        )
    distinct = set()
    for row in (np.asarray(row, float) + 0.0 for row in X):  # the first few nearly always settle it
        distinct.add(row.tobytes())
        if len(distinct) == needed:
            return
    raise TooFewRows(
        f"X has too few distinct rows: {len(distinct)}, and n_components={m} needs {needed}."
    )


def _check_size(n: int, columns: int, r: int, m: int, config: Config, itemsize: int) -> None:
    """Refuse a fit of r sources to this process's n rows if it exceeds a limit or the memory."""
    transposed = " Rows must be observations: is X transposed?" if columns > n else ""
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"X has {n} rows and {columns} columns, but at most {MAX_COLUMNS} columns are "
            f"supported.{transposed} Otherwise keep those that vary most, or average neighbours."
        )
    if r > MAX_SOURCES:
        raise ValueError(
            f"X has {n} rows and {r} columns, but at most {MAX_SOURCES} can all be kept, as each "
            f'component needs r x r matrices in memory. Set n_sources="auto".{transposed}'
        )
    size = config.grid_size
    # These are rough counts of the numbers in memory at once, each under its cause and remedy.
    per_source = 40 * r + 2 * columns + 12 * min(n, 4096)
    needs = {
        "rows: shard them, or use fewer": n * (columns + 2 * m + 2),
        "columns and components: lower n_sources, or use fewer": m * r * per_source,
        "grid: lower grid_size": size * (max(2 * m, 12) * size + 30 * m * r),
    }
    if config.start == "search" or (config.start is None and preset_name(config) == "default"):
        needs["start's candidates: use fewer components"] = m * (100 * min(n, SUBSAMPLE) + 800 * m)
    if config.missing == "marginalise" and unmixes(config):
        needs["completed rows: shard them, or use fewer"] = 2 * FIT_DRAWS * m * n * (r + 1)
    if has_rules(config):
        needs["sources that a rule of yours is given: use fewer rows"] = 3 * m * n * r
    total, memory = itemsize * sum(needs.values()), _physical_memory()
    if total > memory:
        raise ValueError(
            f"Fitting n={n}, r={columns}, n_components={m} with grid_size={size} needs about "
            f"{total / 1e9:.0f} GB of memory, and this machine has {memory / 1e9:.0f} GB. "
            f"Most is for the {max(needs, key=needs.__getitem__)}.{transposed}"
        )


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        return float("inf")
