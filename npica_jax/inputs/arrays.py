"""Checks of single arguments. Types and shapes are always checked, and values when concrete."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..runtime.loops import inspectable, is_traced
from ..runtime.messages import warn
from . import frames

_MAX_ROWS = 2**31 - 1
_WEIGHT_RANGE = 1e-30, 1e15  # the largest weight's square and reciprocal must fit in float32
# The effect of rounding to float32 is judged without each column's farthest 1%. It blurs a column,
# or destroys it, when its error exceeds these shares of the column's spread.
_INLIERS, _BLURRED, _DESTROYED = 0.99, 0.02, 0.2
_HEADROOM = 1e8  # a component may be far narrower than its column
_SAMPLE = 2048  # enough rows to judge a column's spread
_CONSTANT = 1e-14  # a relative spread below this is float64's own rounding
MARGINALISE = 'If values are missing at random, fit with missing="marginalise"'


class Table(NamedTuple):
    """A real 2-D array in its original precision, and the names of its columns if it had any."""

    values: Any
    names: tuple[Any, ...] = ()

    def column(self, k: int) -> str:
        return f"column {self.names[k] if self.names else int(k)!r}"


def check_length(X: Any) -> None:
    """Refuse too many rows before anything reads them."""
    n, *_ = getattr(X, "shape", None) or [0]
    if isinstance(n, int) and n > _MAX_ROWS:
        raise ValueError(f"X has {n} rows, but at most {_MAX_ROWS} are supported.")


def table(X: Any, allow_empty: bool = False) -> Table:
    check_length(X)
    if not isinstance(X, Table):
        X = Table(*frames.read(X)) if frames.is_frame(X) else Table(real(X, "X"))
    shape = X.values.shape
    if len(shape) != 2:
        hint = " For a single column, use X[:, None]." if len(shape) == 1 else ""
        raise ValueError(f"X must be 2-D, (rows, columns); got shape {shape}.{hint}")
    if shape[1] == 0 or (shape[0] == 0 and not allow_empty):
        raise ValueError(f"X is empty: it has {shape[0]} rows and {shape[1]} columns.")
    return X


def working_dtype(X: Any) -> np.dtype:
    """float32 for floats of up to 32 bits; otherwise the widest float that JAX has enabled."""
    narrow = jnp.issubdtype(X.dtype, jnp.floating) and X.dtype.itemsize <= 4
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64))


def weights(sample_weight: Any, n: int, allow_zero: bool = False) -> Any:
    if sample_weight is None:
        return None
    w = real(sample_weight, "sample_weight")
    if w.shape != (n,):
        raise ValueError(f"sample_weight must have shape ({n},), one per row; got {w.shape}.")
    if inspectable(w):
        values = np.asarray(w)
        bad = ~np.isfinite(values) | (values < 0)
        if bad.any():
            raise ValueError(
                "sample_weight must be finite, not negative, and never masked or missing; "
                f"row {bad.argmax()} has {values[bad.argmax()]}."
            )
        if not (values.any() or allow_zero):
            raise ValueError("sample_weight is zero for every row.")
        if values.any() and not _WEIGHT_RANGE[0] < float(values.max()) < _WEIGHT_RANGE[1]:
            raise ValueError(
                f"sample_weight counts rows, and its largest value is {values.max():g}: rescale it."
            )
    return w


def labels(given: Any, n: int, m: int) -> Any:
    """Each row's component, or -1. The caller deals with traced values that are out of range."""
    if given is None:
        return None
    try:
        found = real(given, "labels", fill=-1)
    except ValueError as error:
        raise ValueError(f"{error} NPICAMixture takes classes by name.") from None
    if found.shape != (n,):
        raise ValueError(f"labels must have shape ({n},), one per row; got {found.shape}.")
    if inspectable(found):
        values = np.asarray(found)
        bad = ~np.isin(values, np.arange(-1, m))
        if bad.any():
            raise ValueError(
                f"labels must be components from 0 to {m - 1}, or -1 where unknown; "
                f"row {bad.argmax()} has {values[bad.argmax()]}."
            )
    return found


def booleans(given: Any, name: str, shape: tuple[int, ...], each: str) -> Any:
    """Check an array of booleans. Integers are refused, since they might be meant as positions."""
    found = given if isinstance(given, Array) else np.asarray(given)
    if found.dtype != bool or found.shape != shape:
        raise ValueError(
            f"{name} must be booleans of shape {shape}, one for each {each}; "
            f"got {found.dtype} of shape {found.shape}."
        )
    return found


def check_values(
    X: Table, dtype: np.dtype, name: str = "X", allow_nan: bool = False, remedy: str = MARGINALISE
) -> None:
    """Refuse infinity, values that overflow `dtype`, and NaN unless it is allowed."""
    values, largest = readable(X.values), float(np.finfo(dtype).max)
    if values.size == 0 or (-largest <= float(values.min()) and float(values.max()) <= largest):
        return
    values = np.asarray(values)
    sizes = np.abs(values.astype(float))
    bad = sizes > largest if allow_nan else ~(sizes <= largest)
    if not bad.any():
        return
    row, column = np.unravel_index(bad.argmax(), bad.shape)
    value = float(values[row, column])
    what = "NaN" if np.isnan(value) else "infinity" if np.isinf(value) else f"{value:g}"
    reason = f", too large for {dtype}" if np.isfinite(value) else ""
    if np.isnan(value) and name == "X":
        reason = f". A masked cell or a null counts as NaN. {remedy}"
    raise ValueError(f"{name} holds {what} at row {row}, {X.column(column)}{reason}.")


def some_rows(X: Any) -> np.ndarray:
    """A random sample of the rows. Evenly spaced ones could all be alike, as could the first."""
    if len(X) > _SAMPLE:
        X = X[np.random.default_rng(0).choice(len(X), _SAMPLE, replace=False)]
    return np.asarray(X, float)


def check_precision(X: Any, dtype: np.dtype, typical: bool = False, spread: Any = None) -> None:
    """Warn or raise if rounding to `dtype` would spoil any column, or the `typical` one."""
    if X.dtype == dtype or dtype == np.float64:
        return
    exact = some_rows(X)
    exact = np.where(np.isnan(exact), np.nan_to_num(np.fmin.reduce(exact)), exact)
    if spread is None:
        # Each column's largest deviations are left out, so that an outlier cannot hide the loss.
        deviations = np.sort(np.abs(exact - np.median(exact, axis=0)), axis=0)
        spread = deviations[: max(int(_INLIERS * len(exact)), 2)].mean(0)
        spread[spread <= _CONSTANT * np.abs(np.median(exact, axis=0))] = np.inf
    loss = np.median(np.abs(exact - exact.astype(dtype)), axis=0) / spread
    where = "most columns" if typical else f"column {loss.argmax()}"
    judge_rounding(np.median(loss) if typical else loss.max(), where, dtype)


def spreads_allowed(dtype: Any) -> tuple[float, float]:
    """The least and greatest spread of a column. A matrix's entries are near its reciprocal."""
    most = float(np.finfo(dtype).max) / _HEADROOM
    return 1 / most, most


def typical_spreads(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's median, and the median distance of its other values; one if there are none."""
    finite = np.ma.masked_invalid(sample)
    medians = np.ma.filled(np.ma.median(finite, 0), 0)
    return medians, np.ma.filled(np.ma.median(np.ma.masked_equal(abs(finite - medians), 0), 0), 1)


def check_units(X: Table, kept: Any, dtype: np.dtype) -> None:
    """Refuse a column whose spread, in these rows of X, is too near the ends of `dtype`'s range."""
    sample, (least, most) = some_rows(kept), spreads_allowed(dtype)
    sizes = np.fmax.reduce(abs(sample))
    for k in np.flatnonzero((sizes > most) | ((sizes > 0) & (sizes < least * _HEADROOM))):
        if not least < (spread := typical_spreads(sample[:, [k]])[1][0]) < most:
            raise ValueError(
                f"The values in {X.column(int(k))} spread over about {spread:.0e}, and {dtype} "
                f"can fit spreads from {least:.0e} to {most:.0e}. Change that column's unit."
            )


def rounding_errors(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The median error in rounding a number near each of these to `dtype`."""
    return np.spacing(abs(values).astype(dtype)).astype(float) / 4


def may_blur(centres: np.ndarray, spread: np.ndarray, dtype: np.dtype) -> bool:
    return bool((rounding_errors(centres, dtype) > _BLURRED * spread).any())


def judge_rounding(loss: float, where: str, dtype: np.dtype) -> None:
    """Warn or raise, given the rounding error as a share of the spread."""
    if loss > _BLURRED:
        message = (
            f"Casting to {dtype} would {'destroy' if loss > _DESTROYED else 'blur'} the variation "
            f"in {where}. Subtract each column's mean first, use NPICAMixture, which does so, "
            'or enable float64 with jax.config.update("jax_enable_x64", True).'
        )
        if loss > _DESTROYED:
            raise ValueError(message)
        warn(message)


def real(value: Any, name: str, fill: float = np.nan) -> Any:
    """An array of real numbers, with `fill` for each masked cell, null or None."""
    if not isinstance(value, Array):
        if hasattr(value, "toarray"):
            raise ValueError(f"{name} is sparse; pass {name}.toarray().")
        try:
            value = frames.read(value)[0] if frames.is_frame(value) else frames.filled(value, fill)
        except jax.errors.TracerArrayConversionError:
            value = jnp.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not an array of real numbers. {error}") from None
        if value.dtype == object and all(isinstance(v, frames.REAL) for v in value.flat):
            value = value.astype(float)
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ValueError(f"{name} must hold real numbers, got dtype {value.dtype}.")
    return value


def on_host(array: Any) -> bool:
    """Whether NumPy can read the array without a transfer."""
    if isinstance(array, jax.core.Tracer):
        return False
    return not isinstance(array, jax.Array) or {d.platform for d in array.devices()} == {"cpu"}


def readable(array: Any) -> Any:
    """A concrete array as a NumPy array, unless that would fetch it from an accelerator."""
    return np.asarray(array) if on_host(array) or is_traced() else array
