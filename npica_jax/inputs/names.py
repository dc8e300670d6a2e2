"""The names of the columns that a state was fitted to.

A state holds only a digest of them, as an ordinary array. So states stack and share their programs
whatever their names. The text is kept here, and is written into files and pickles.
"""

import hashlib
import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import UInt32

from .arrays import inspectable

_TEXT: dict[bytes, tuple[str, ...]] = {}


def digest(names: Iterable[Any]) -> UInt32[np.ndarray, "2"]:
    """The array that stands for these names. With no names, it is zero."""
    text = tuple(map(str, names))
    found = hashlib.sha256(json.dumps(text).encode()).digest()[:8] if text else bytes(8)
    _TEXT[found] = text
    return np.frombuffer(found, "<u4")


def text(digests: Any) -> list[tuple[str, ...]]:
    """The names for each digest. A checkpoint from another process has none, but still checks."""
    listed = np.reshape(np.asarray(digests, "<u4"), (-1, 2)) if inspectable(digests) else [b""]
    return [_TEXT.get(bytes(each), ()) for each in listed]


def differ(fitted: Any, names: Sequence[Any]) -> Any:
    """Whether a frame's names contradict the digest of the fitted ones, which may be traced.

    pandas numbers the columns of an unnamed frame. Those numbers contradict only one another.
    """
    given, numbers = [str(name) for name in names], [str(k) for k in range(len(names))]
    if given == numbers and set(text(fitted)[0]) != set(numbers):
        return False
    allowed = [(), given] + [numbers] * (set(given) != set(numbers))
    return (fitted[None] != np.stack([digest(each) for each in allowed])).any(1).all()


def in_order(given: Any, names: Sequence[Any], what: str) -> Any:
    """A pandas Series with an entry for each column, in the order of the columns' `names`."""
    labels = [str(label) for label in given.index] if hasattr(given, "iloc") else []
    wanted = [str(name) for name in names]
    if sorted(labels) == sorted(wanted) and labels != wanted:
        return given.iloc[[labels.index(name) for name in wanted]]
    if labels not in (wanted, [str(k) for k in range(len(labels))]):
        known = f"are named {wanted}" if wanted else "have no names"
        raise ValueError(f"{what} is indexed by {labels}, but the columns {known}.")
    return given
