"""Numbers out of data frames, of any library that narwhals knows."""

import decimal
import numbers
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

REAL = numbers.Real, decimal.Decimal, np.bool_


def is_frame(value: Any) -> bool:
    return hasattr(type(value), "columns")  # on a lazy frame itself, asking would cost a query


def collected(value: Any) -> Any:
    """A lazy frame's result, and anything else as it is."""
    table = nw.from_native(value, pass_through=True) if not hasattr(value, "iloc") else value
    return table.collect().to_native() if isinstance(table, nw.LazyFrame) else value


def read(frame: Any) -> tuple[np.ndarray, tuple[Any, ...]]:
    """The frame as floats, with NaN in its gaps, and its columns' names."""
    names = tuple(frame.columns) if hasattr(frame, "set_axis") else None
    if names is not None:  # pandas alone lets names repeat
        frame = frame.set_axis([str(k) for k in range(len(names))], axis=1)
    try:
        table = nw.from_native(collected(frame))
    except TypeError:
        raise ValueError(f"Cannot read a {type(frame).__name__}: make it a NumPy array.") from None
    names, columns = names or tuple(table.columns), []
    for name, series in zip(names, table.iter_columns(), strict=True):
        kind, gaps = series.dtype, series.is_null().to_numpy()
        if kind in (nw.Int128, nw.UInt128):  # NumPy has no such type
            series = series.cast(nw.Float64)
        plain = not kind.is_nested() and kind not in (nw.Categorical, nw.Enum)
        values = series.drop_nulls().to_numpy() if plain else None
        if values is None or not _is_numeric(values):
            raise ValueError(f"Column {name!r} is not numeric ({kind}). Drop it, or encode it.")
        columns.append(np.full(len(series), np.nan, "f4" if kind == nw.Float32 else "f8"))
        columns[-1][~gaps] = values
    return np.stack(columns, axis=1) if columns else np.empty((len(table), 0)), names


def _is_numeric(values: np.ndarray) -> bool:
    kind = values.dtype.kind
    return kind in "biuf" or (kind not in "mM" and all(isinstance(v, REAL) for v in values))
