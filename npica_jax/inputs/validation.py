"""Checks of user input. Shapes and types are always checked, and values when they are concrete."""

import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, Float

from ..config import Config, integer
from ..runtime.compiling import is_traced
from ..runtime.padding import pad, padded_length
from ..runtime.rows import Rows
from ..state import State
from . import advice
from .frames import frame_values
from .limits import MAX_COMPONENTS, check_size

SUM_TOLERANCE = 1e-2  # how far a row of given memberships may be from summing to one
_WEIGHT_RANGE = 1e-30, 1e15  # for the largest weight: its square and reciprocal fit in float32
# Rounding to float32 is judged on about this many rows, less each column's farthest 1%. It blurs
# a column, or destroys it, when its error is these shares of the column's spread.
_PRECISION_ROWS, _INLIERS, _BLURRED, _DESTROYED = 2048, 0.99, 0.02, 0.2
_CONSTANT = 1e-14  # a relative spread below this is float64's own rounding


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
    X: Any, n_components: Any, config: Any, sample_weight: Any, dtype: np.dtype | None = None
) -> tuple[Rows, int]:
    """Rows for a new fit, and the number of components."""
    if not isinstance(config, Config):
        raise ValueError(f"config must be a Config, such as Config.paper(); got {config!r}.")
    m = integer("n_components", n_components, 1, MAX_COMPONENTS)
    X = matrix(X)
    dtype = working_dtype(X) if dtype is None else dtype
    n = len(X) if _mesh_and_axis(X)[0] is None else len(X) // jax.process_count()
    check_size(n, X.shape[1], m, config, dtype.itemsize)
    w = weights(sample_weight, len(X))
    if _inspectable(X):
        check_values(X, dtype)
        if w is None or _inspectable(w):
            kept = np.asarray(X)
            if w is not None and not np.asarray(w).all():
                kept = kept[np.asarray(w) > 0]
            check_precision(kept, dtype)
            _check_enough_rows(kept, m)
            if w is not None:
                advice.on_weights(kept, np.asarray(w)[np.asarray(w) > 0])
    return _rows(X, w, dtype), m


def rows_and_posterior(
    X: Any, posterior: Any, config: Any, sample_weight: Any
) -> tuple[Rows, Float[Array, "n m"]]:
    X, posterior = matrix(X), _real(posterior, "posterior")
    if posterior.ndim != 2 or len(posterior) != len(X):
        raise ValueError(
            f"posterior must have shape ({len(X)}, n_components), got {posterior.shape}. "
            "Turn labels into memberships with jax.nn.one_hot."
        )
    rows, _ = rows_to_fit(X, posterior.shape[1], config, sample_weight)
    if _inspectable(posterior):
        p = np.asarray(posterior)
        check_values(p, rows.X.dtype, "posterior")
        bad = (p < 0).any(1) | (np.abs(p.sum(1) - 1) >= SUM_TOLERANCE)
        bad &= np.asarray(rows.weights)[: len(p)] > 0 if _inspectable(rows.weights) else False
        if bad.any():
            raise ValueError(
                "Each row of posterior must be non-negative and sum to 1; "
                f"row {bad.argmax()} is {p[bad.argmax()]}."
            )
    return rows, place(posterior, rows.X)


def rows_for(state: State, X: Any, sample_weight: Any = None) -> Rows:
    """Rows to evaluate under `state`, in its precision."""
    X, dtype = matching(state, X), working_dtype(state.means)
    if _inspectable(X):
        check_values(X, dtype)
    return _rows(X, weights(sample_weight, len(X)), dtype)


def rows_to_refit(state: State, X: Any, sample_weight: Any) -> Rows:
    """Rows for further steps from `state`."""
    X, dtype = matching(state, X), working_dtype(state.means)
    return rows_to_fit(X, len(state.means), state.config, sample_weight, dtype)[0]


def matching(state: State, X: Any) -> Any:
    check_state(state)
    X, r = matrix(X, allow_empty=True), state.means.shape[1]
    if X.shape[1] != r:
        raise ValueError(f"X has {X.shape[1]} columns, but the state was fitted to {r} columns.")
    return X


def points(state: State, u: Any) -> Float[Array, " k"]:
    check_state(state)
    u = _real(u, "u")
    if u.ndim != 1:
        raise ValueError(f"u must be 1-D, got shape {u.shape}.")
    if _inspectable(u) and np.isnan(u).any():
        raise ValueError(f"u holds NaN at position {np.isnan(u).argmax()}.")
    return _as_device_array(u, state.means.dtype)


def working_dtype(X: Any) -> np.dtype:
    """float32 for floats of up to 32 bits; otherwise the widest float that JAX has enabled."""
    narrow = jnp.issubdtype(X.dtype, jnp.floating) and X.dtype.itemsize <= 4
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64))


def matrix(X: Any, allow_empty: bool = False) -> Any:
    """X as a real 2-D array, its precision untouched."""
    X = _real(X, "X")
    if X.ndim != 2:
        hint = " For a single column, use X[:, None]." if X.ndim == 1 else ""
        raise ValueError(f"X must be 2-D, (rows, columns); got shape {X.shape}.{hint}")
    if X.shape[1] == 0 or (len(X) == 0 and not allow_empty):
        raise ValueError(f"X is empty: it has {len(X)} rows and {X.shape[1]} columns.")
    return X


def weights(sample_weight: Any, n: int, allow_zero: bool = False) -> Any:
    if sample_weight is None:
        return None
    w = _real(sample_weight, "sample_weight")
    if w.shape != (n,):
        raise ValueError(f"sample_weight must have shape ({n},), one per row; got {w.shape}.")
    if _inspectable(w):
        values = np.asarray(w)
        bad = ~np.isfinite(values) | (values < 0)
        if bad.any():
            raise ValueError(
                "sample_weight must be finite and not negative; "
                f"row {bad.argmax()} has {values[bad.argmax()]}."
            )
        if not (values.any() or allow_zero):
            raise ValueError("sample_weight is zero for every row.")
        if values.any() and not _WEIGHT_RANGE[0] < float(values.max()) < _WEIGHT_RANGE[1]:
            raise ValueError(
                f"sample_weight counts rows, and its largest value is {values.max():g}: rescale it."
            )
    return w


def check_values(X: Any, dtype: np.dtype, name: str = "X") -> None:
    """Refuse NaN, infinity, and values that would become infinite in `dtype`."""
    X, largest = np.asarray(X), float(np.finfo(dtype).max)
    if X.size == 0 or (-largest <= float(X.min()) and float(X.max()) <= largest):
        return
    row, column = np.argwhere(~(np.abs(X.astype(float)) <= largest))[0]
    value = float(X[row, column])
    what = "NaN" if np.isnan(value) else "infinity" if np.isinf(value) else f"{value:g}"
    reason = f", too large for {dtype}" if np.isfinite(value) else ""
    raise ValueError(f"{name} holds {what} at row {row}, column {column}{reason}.")


def check_precision(X: np.ndarray, dtype: np.dtype) -> None:
    """Speak up if rounding to `dtype` would blur or destroy a column's variation."""
    if X.dtype == dtype or dtype == np.float64:
        return
    exact = X[:: max(len(X) // _PRECISION_ROWS, 1)].astype(float)
    # Each column's largest deviations are left out, lest an outlier hide the loss.
    deviations = np.sort(np.abs(exact - np.median(exact, axis=0)), axis=0)
    spread = deviations[: max(int(_INLIERS * len(exact)), 2)].mean(0)
    error = np.median(np.abs(exact - exact.astype(dtype)), axis=0)
    varies = spread > _CONSTANT * np.abs(np.median(exact, axis=0))
    loss = np.where(varies, error / np.maximum(spread, 1e-300), 0)
    if loss.max() > _BLURRED:
        fatal = loss.max() > _DESTROYED
        message = (
            f"Casting to float32 would {'destroy' if fatal else 'blur'} the variation in column "
            f"{loss.argmax()}. Subtract the column's mean first, use NPICAMixture, which does so, "
            'or enable float64 with jax.config.update("jax_enable_x64", True).'
        )
        if fatal:
            raise ValueError(message)
        warnings.warn(message, stacklevel=4)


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


def _real(value: Any, name: str) -> Any:
    if not isinstance(value, Array):
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; fill or drop them.")
        if hasattr(value, "toarray"):
            raise ValueError(f"{name} is sparse; pass {name}.toarray().")
        try:
            value = frame_values(value) if hasattr(value, "columns") else np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            value = jnp.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not an array of real numbers. {error}") from None
        if value.dtype == object and all(isinstance(v, numbers.Real) for v in value.flat):
            value = value.astype(float)
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ValueError(f"{name} must hold real numbers, got dtype {value.dtype}.")
    return value


def _inspectable(array: Any) -> bool:
    return not isinstance(array, jax.core.Tracer) and getattr(array, "is_fully_addressable", True)


def _mesh_and_axis(X: Any) -> tuple[Any, Any]:
    """The mesh and its axis that the rows of X are split over, or two Nones."""
    traced = isinstance(X, jax.core.Tracer)
    sharding = jax.typeof(X).sharding if traced else getattr(X, "sharding", None)
    if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0] is not None:
        return sharding.mesh, sharding.spec[0]
    return None, None


def place(array: Any, like: Float[Array, "n r"]) -> Float[Array, " n ..."]:
    """`array` with its rows laid out like those of `like`, and in its precision."""
    length, dtype, (mesh, axis) = len(like), like.dtype, _mesh_and_axis(like)
    if len(array) < length:
        if _inspectable(array):
            return pad(array, length, dtype)
        array = jnp.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))
    array = _as_device_array(array, dtype)
    if mesh is None or _mesh_and_axis(array)[1] == axis:
        return array
    target = NamedSharding(mesh, jax.sharding.PartitionSpec(axis))
    return (
        jax.sharding.reshard(array, target) if is_traced(array) else jax.device_put(array, target)
    )


def _as_device_array(array: Any, dtype: np.dtype) -> Float[Array, "..."]:
    if isinstance(array, Array):
        return array if array.dtype == dtype else array.astype(dtype)
    return jax.device_put(np.asarray(array, dtype))


def _rows(X: Any, w: Any, dtype: np.dtype) -> Rows:
    """Eager calls on one device get their rows padded."""
    (mesh, axis), (n, r) = _mesh_and_axis(X), X.shape
    traced = is_traced(X, w)
    spread = isinstance(X, Array) and not traced and len(X.sharding.device_set) > 1
    length = n if traced or spread or mesh is not None else padded_length(n, r)
    X = _as_device_array(X, dtype) if length == n else pad(X, length, dtype)
    if w is None:
        w = jnp.ones(n, dtype) if traced else np.ones(n, dtype)
    return Rows(X, place(w, X), mesh, axis)
