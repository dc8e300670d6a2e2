"""Other libraries' containers: data frames, their columns' names, and marks for a missing value.

A state holds only a digest of the names, as an ordinary array. So states stack and share their
programs whatever their names. The text is kept here, and is written into files and pickles.
"""

import decimal
import hashlib
import json
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from jaxtyping import UInt32

from ..runtime.loops import inspectable

REAL = numbers.Real, decimal.Decimal, np.bool_
_TEXT: dict[bytes, tuple[str, ...]] = {}


def is_frame(value: Any) -> bool:
    return hasattr(type(value), "columns")  # asking a lazy frame itself would run a query


def collected(value: Any) -> Any:
    """Collect a lazy frame. Make pyarrow's data a table, without any index that pandas added."""
    if type(value).__module__.startswith("pyarrow") and hasattr(value, "column_names"):
        index = (value.schema.pandas_metadata or {}).get("index_columns", [])
        value = value.select([k for k, name in enumerate(value.column_names) if name not in index])
        return nw.from_arrow(value, backend="pyarrow").to_native()
    table = nw.from_native(value, pass_through=True) if not hasattr(value, "iloc") else value
    return table.collect().to_native() if isinstance(table, nw.LazyFrame) else value


def read(frame: Any) -> tuple[np.ndarray, tuple[Any, ...]]:
    """The frame as floats, with NaN for its missing values, and the names of its columns."""
    names = tuple(frame.columns) if hasattr(frame, "set_axis") else None
    if names is not None:
        kinds = set(frame.dtypes)
        if kinds and all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds):
            # Read one column at a time, a wide frame would take longer to read than to fit.
            return frame.to_numpy("f4" if kinds == {np.dtype("f4")} else "f8"), names
        # Only pandas allows repeated column names.
        frame = frame.set_axis([str(k) for k in range(len(names))], axis=1)
    try:
        table = nw.from_native(collected(frame))
    except TypeError:
        raise ValueError(f"Cannot read a {type(frame).__name__}: make it a NumPy array.") from None
    names, columns = names or tuple(table.columns), []
    for name, series in zip(names, table.iter_columns(), strict=True):
        kind, missing = series.dtype, series.is_null().to_numpy()
        if kind in (nw.Int128, nw.UInt128):  # NumPy has no such type
            series = series.cast(nw.Float64)
        plain = not kind.is_nested() and kind not in (nw.Categorical, nw.Enum)
        values = series.drop_nulls().to_numpy() if plain else None
        if values is None or not _is_numeric(values):
            raise ValueError(f"Column {name!r} is not numeric ({kind}). Drop it, or encode it.")
        columns.append(np.full(len(series), np.nan, "f4" if kind == nw.Float32 else "f8"))
        columns[-1][~missing] = values
    return np.stack(columns, axis=1) if columns else np.empty((len(table), 0)), names


def _is_numeric(values: np.ndarray) -> bool:
    kind = values.dtype.kind
    return kind in "biuf" or (kind not in "mM" and all(isinstance(v, REAL) for v in values))


def is_mark(value: Any) -> bool:
    """Whether the value is None or a marker such as `pandas.NA`. A float's NaN does not count."""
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
    if hasattr(value, "iloc"):  # a pandas series may have turned its nulls into NaN
        marked = np.asarray(value.isna())
    if array.dtype == object:
        marked = marked | np.vectorize(is_mark, [bool])(array)
    return array, marked


def filled(value: Any, fill: float = np.nan) -> np.ndarray:
    """The values, with `fill` where they are marked as missing. Text is left for the caller."""
    array, marked = unwrapped(value)
    if array.dtype.kind not in "biufO" or not marked.any():
        return array
    return np.where(marked, fill, array if array.dtype.kind in "fO" else array.astype(float))


def digest_of(names: Iterable[Any]) -> UInt32[np.ndarray, "2"]:
    """The array that stands for these names. With no names, it is zero."""
    text = tuple(map(str, names))
    found = hashlib.sha256(json.dumps(text).encode()).digest()[:8] if text else bytes(8)
    _TEXT[found] = text
    return np.frombuffer(found, "<u4")


def names_of(digests: Any) -> list[tuple[str, ...]]:
    """The names for each digest. A checkpoint from another process has none, but still checks."""
    listed = np.reshape(np.asarray(digests, "<u4"), (-1, 2)) if inspectable(digests) else [b""]
    return [_TEXT.get(bytes(each), ()) for each in listed]


def names_differ(fitted: Any, names: Sequence[Any]) -> Any:
    """Whether a frame's names contradict the digest of the fitted ones, which may be traced.

    pandas numbers the columns of an unnamed frame. Those numbers contradict only one another.
    """
    given, numbers = [str(name) for name in names], [str(k) for k in range(len(names))]
    if given == numbers and set(names_of(fitted)[0]) != set(numbers):
        return False
    allowed = [(), given] + [numbers] * (set(given) != set(numbers))
    return (fitted[None] != np.stack([digest_of(each) for each in allowed])).any(1).all()


def in_column_order(given: Any, names: Sequence[Any], what: str) -> Any:
    """A pandas Series with an entry for each column, in the order of the columns' `names`."""
    labels = [str(label) for label in given.index] if hasattr(given, "iloc") else []
    wanted = [str(name) for name in names]
    if sorted(labels) == sorted(wanted) and labels != wanted:
        return given.iloc[[labels.index(name) for name in wanted]]
    if labels not in (wanted, [str(k) for k in range(len(labels))]):
        known = f"are named {wanted}" if wanted else "have no names"
        raise ValueError(f"{what} is indexed by {labels}, but the columns {known}.")
    return given
