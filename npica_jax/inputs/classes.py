"""Classes under any names, as the components that they stand for."""

import itertools
import numbers
from typing import Any

import numpy as np


def _is_missing(label: Any) -> bool:
    return label is None or (not isinstance(label, str) and str(label) in ("nan", "<NA>", "NaT"))


def memberships(init: Any, n: int, m: int) -> np.ndarray:
    """From a class for every row, or from memberships."""
    given = np.asarray(init)
    if given.shape == (n, m):
        return given
    if given.shape != (n,):
        raise ValueError(
            f"init must be labels ({n},) or memberships ({n}, {m}); got {given.shape}."
        )
    if any(_is_missing(label) or label == "nan" for label in set(given.tolist())):
        raise ValueError("init has a missing label. For partial labels, use the keyword labels.")
    classes, index = np.unique(given, return_inverse=True)
    if len(classes) != m:
        raise ValueError(f"init has {len(classes)} distinct labels, but n_components={m}.")
    return np.eye(m)[index]


def encode(labels: Any, n: int, m: int, names: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """The m components' names, unless given, and each row's component or -1."""
    given = np.asarray(labels, object)
    if given.shape != (n,):
        raise ValueError(f"labels must have shape ({n},), one per row; got {given.shape}.")
    known = [not (_is_missing(label) or label == -1) for label in given]
    if names is None:
        listed = getattr(getattr(labels, "dtype", None), "categories", ())
        found = list(dict.fromkeys([*listed, *given[known]]))
        if len(found) > m:
            rows = np.flatnonzero(
                [k and label == found[m] for k, label in zip(known, given, strict=True)]
            )
            where = f" at row {rows[0]}" if len(rows) else ""
            raise ValueError(
                f"labels has {len(found)} classes, but n_components={m}: {found[m]!r}{where} is "
                "one too many. Mark unknown rows with None, NaN or -1."
            )
        names = _named(found, m)
    index = {name: j for j, name in enumerate(names.tolist())}
    codes = np.array(
        [index.get(label, m) if k else -1 for k, label in zip(known, given, strict=True)]
    )
    if (codes == m).any():
        row = int((codes == m).argmax())
        raise ValueError(f"labels has {given[row]!r} at row {row}, which is not in classes_.")
    return names, codes


def _named(found: list[Any], m: int) -> np.ndarray:
    """The classes in order, then names for the components that have none."""
    if all(isinstance(name, numbers.Real) for name in found):
        if not all(isinstance(name, bool) for name in found) and set(found) <= set(range(m)):
            return np.arange(m)
        fresh: Any = itertools.count(int(max(found, default=-1)) + 1)
        return np.array([*sorted(found), *itertools.islice(fresh, m - len(found))])
    fresh = (name for j in itertools.count(len(found)) if (name := f"cluster {j}") not in found)
    return np.fromiter([*sorted(found, key=str), *itertools.islice(fresh, m - len(found))], object)
