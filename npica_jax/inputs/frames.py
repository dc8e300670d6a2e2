"""Numbers out of pandas and polars frames, without importing either."""

import decimal
import numbers
from typing import Any

import numpy as np


def frame_values(frame: Any) -> np.ndarray:
    """The frame as floats. A column that is not numeric or not complete is refused by name."""
    names = list(frame.columns)
    columns = []
    for i, name in enumerate(names):
        series = frame.iloc[:, i] if hasattr(frame, "iloc") else frame[name]
        missing = np.asarray(series.isna() if hasattr(series, "isna") else series.is_null())
        values = np.asarray(series)
        if values.dtype == object:
            numeric = all(isinstance(v, (numbers.Real, decimal.Decimal)) for v in values[~missing])
        else:
            numeric = values.dtype.kind in "biuf"
        if not numeric:
            raise ValueError(
                f"Column {name!r} is not numeric ({series.dtype}). Drop it, or encode it."
            )
        if not missing.any():
            values = values if values.dtype == np.float32 else values.astype(float)
            missing = np.isnan(values)
        if missing.any():
            raise ValueError(
                f"Column {name!r} has a missing value (NaN) at row {missing.argmax()}. "
                "Drop or impute such rows."
            )
        if np.isinf(values).any():
            raise ValueError(f"Column {name!r} holds infinity at row {np.isinf(values).argmax()}.")
        columns.append(values)
    return np.stack(columns, axis=1) if columns else np.empty((len(frame), 0))
