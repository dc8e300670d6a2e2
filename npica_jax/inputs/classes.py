"""Translating between the user's class names and the numbers of components."""

import itertools
import numbers
from typing import Any

import numpy as np

from . import frames

# The marks for an unknown class as text, stripped and in lower case. None is not among them, since
# "None" is also a common name for a class.
_NO_VALUE = "", "nan", "<na>", "nat"
_MINUS_ONE = "-1", "-1.0"
# A matching name counts for this many labelled rows, so that one stray row cannot swap two classes.
_NAME = 0.6


def _text(label: Any) -> str:
    return (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()


def _has_no_value(label: Any) -> bool:
    return frames.is_mark(label) or _text(label).lower() in _NO_VALUE


def _is_unknown(label: Any) -> bool:
    return _has_no_value(label) or _text(label) in _MINUS_ONE or (_is_number(label) and label == -1)


def _is_number(label: Any) -> bool:
    return isinstance(label, numbers.Number) and not isinstance(label, np.timedelta64)


def as_objects(labels: Any, n: int) -> np.ndarray:
    """The labels as an array of objects, with None wherever one is masked or null."""
    mixed = isinstance(labels, (list, tuple))  # NumPy would turn its numbers into text
    array, marked = frames.unwrapped(np.array(labels, object) if mixed else labels)
    if array.dtype.kind in "mM" and not hasattr(labels, "iloc"):  # or they might become integers
        array = np.fromiter(array.flat, object).reshape(array.shape)
    elif array.dtype.kind in "fmM" and not np.ma.isMA(labels):  # pandas' integers and dates stay so
        array = np.asarray(labels, object)
    if array.shape != (n,):
        raise ValueError(f"labels must have shape ({n},), one per row; got {array.shape}.")
    return np.where(marked, np.array(None), array.astype(object))


def memberships(init: Any, n: int, m: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Read `init` as memberships (n, m). If it gave each row's class, return the classes too."""
    given, marked = frames.unwrapped(init)
    if given.shape == (n, m):
        return frames.filled(init), None
    if given.shape != (n,):
        raise ValueError(
            f"init must be labels ({n},) or memberships ({n}, {m}); got {given.shape}."
        )
    if marked.any() or any(map(_has_no_value, set(given.tolist()))):
        raise ValueError("init has a missing label. For partial labels, use the keyword labels.")
    classes, index = np.unique(given, return_inverse=True)
    if len(classes) != m:
        raise ValueError(f"init has {len(classes)} distinct labels, but n_components={m}.")
    return np.eye(m)[index], classes


def matching(start: np.ndarray, known: np.ndarray, names: np.ndarray, own: Any) -> np.ndarray:
    """For each class in `names`, the column of `start` that has most of its labelled rows.

    The columns have their `own` names, which decide the match where the labelled rows hardly do.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    shared = np.stack([start[known == j].sum(0, float) for j in range(len(names))])
    alike = np.array([[_text(a) == _text(b) for b in own] for a in names])
    return linear_sum_assignment(np.nan_to_num(shared) + _NAME * alike, maximize=True)[1]


def named_as_in(init_names: np.ndarray, names: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Use `init_names` if they agree on the labelled classes, since they also name the others."""
    agree = all(_text(init_names[j]) == _text(names[j]) for j in set(known) - {-1})
    return init_names if agree and set(map(_text, init_names)) != set(map(_text, names)) else names


def encode(labels: Any, n: int, m: int, names: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """The names of the m components, unless they are given, and each row's component or -1."""
    given = as_objects(labels, n)
    distinct = list(dict.fromkeys([*_categories(labels), *given]))
    if names is None:
        found = _classes(distinct, m)
    else:
        found = [c for c in distinct if c in set(names) or not (_is_unknown(c) or c == "None")]
    known = list(map(set(found).__contains__, given))
    if names is None:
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
    index = {name: j for j, name in enumerate(names)}
    codes = np.array(
        [index.get(label, m) if k else -1 for k, label in zip(known, given, strict=True)]
    )
    if (codes == m).any():
        row = int((codes == m).argmax())
        raise ValueError(
            f"labels has {given[row]!r} at row {row}, which is not in classes_. The first fit "
            "names the classes, so fit afresh with a labelled row of each, or mark this row as "
            "unknown with None."
        )
    return names, codes


def _categories(labels: Any) -> list[Any]:
    """The categories that a pandas Categorical or a polars Enum declares, whether used or not."""
    listed = getattr(getattr(labels, "dtype", None), "categories", None)
    return listed.to_list() if listed is not None and hasattr(listed, "to_list") else []


def _classes(distinct: list[Any], m: int) -> list[Any]:
    """The labels that name a class. Refuses text that could be either a class or a mark."""
    found = [label for label in distinct if not _is_unknown(label)]
    marks = [label for label in distinct if _is_unknown(label)]
    doubtful = [label for label in found if _text(label) == "None" and not marks]
    if doubtful and len(found) > m:
        return [label for label in found if label not in doubtful]
    # "-1" might be a second class.
    if m > 1 and [_text(label) for label in found] in (["1"], ["+1"]):
        doubtful = [c for c in marks if isinstance(c, (str, bytes)) and _text(c) in _MINUS_ONE]
    if doubtful:
        raise ValueError(
            f"labels has the text {doubtful[0]!r}, which may be a class or may mean unknown. If it "
            "is a class, rename it. If not, put None or NaN in its place, in an array of objects."
        )
    return found


def _named(found: list[Any], m: int) -> np.ndarray:
    """The classes in order, then names for the components that have none."""
    times = bool(found) and all(isinstance(name, np.datetime64 | np.timedelta64) for name in found)
    if times and len(found) == m:
        return np.sort(found)
    if not times and all(isinstance(name, numbers.Real) for name in found):
        if not all(isinstance(name, bool) for name in found) and set(found) <= set(range(m)):
            return np.arange(m)
        fresh: Any = itertools.count(int(max(found, default=-1)) + 1)
        return np.array([*sorted(found), *itertools.islice(fresh, m - len(found))])
    fresh = (name for j in itertools.count(len(found)) if (name := f"cluster {j}") not in found)
    return np.fromiter(
        [*sorted(found, key=None if times else str), *itertools.islice(fresh, m - len(found))],
        object,
    )
