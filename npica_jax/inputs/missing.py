"""The marks that other libraries put on a missing value, which `np.asarray` drops or garbles."""

from typing import Any

import numpy as np


def is_mark(value: Any) -> bool:
    """None, or the like of `pandas.NA`. A float's NaN needs no translating, and is not one."""
    return value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant")


def unwrapped(value: Any) -> tuple[np.ndarray, np.ndarray | np.bool_]:
    """The values as a NumPy array, and where they are marked as missing."""
    nulls = getattr(value, "null_count", 0)
    if hasattr(value, "to_pylist") and nulls:  # pyarrow gives a dictionary's nulls its last value
        value = np.array(value.to_pylist(), object)
    elif callable(nulls) and (nulls() or "128" in str(value.dtype)):  # a polars series
        value = np.array(value.to_list(), object)
    elif isinstance(value, (list, tuple)) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    array, marked = np.asarray(value), np.ma.getmask(value) if np.ma.isMA(value) else np.False_
    if array.dtype == object:
        marked = marked | np.vectorize(is_mark, [bool])(array)
    return array, marked


def filled(value: Any, fill: float = np.nan) -> np.ndarray:
    """The values, with `fill` where they are marked as missing. Text is left for the caller."""
    array, marked = unwrapped(value)
    if array.dtype.kind not in "biufO" or not marked.any():
        return array
    return np.where(marked, fill, array if array.dtype.kind in "fO" else array.astype(float))
