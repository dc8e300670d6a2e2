"""Putting checked arrays on their devices, as `Rows`.

Row counts are rounded up with rows of no weight, so that nearly equal data share their compiled
programs. On a CPU, NumPy pads and trims, since JAX would compile each padding and each slice.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Shaped

from ..config import Config, unmixes
from ..runtime import meshes
from ..runtime.compiling import is_traced
from ..runtime.rows import Rows
from . import arrays
from .arrays import inspectable

_FEWEST_ROWS = 256  # below this, a step's time goes on the grids
# Small data gain up to a quarter in rows. Past this many values the time would tell: up to 3%.
_LARGE, _COARSE_BITS, _FINE_BITS = 2**17, 3, 6
_HUGE = 2**24  # values: here a padded copy costs more than compiling
# Bounds on gaps and the sizes of groups are powers of two, so that similar data share programs.
_FEWEST_GAPS, _SMALLEST_GROUP = 4, 8


def rows(X: Any, w: Any, labels: Any, posterior: Any, dtype: np.dtype, padded: bool) -> Rows:
    """If `padded`, eager calls on one device get further rows of weight zero."""
    (mesh, axis), (n, r) = meshes.of_rows(X), X.shape
    traced = is_traced(X, w, labels, posterior)
    spread = isinstance(X, Array) and not traced and len(X.sharding.device_set) > 1
    length = n if traced or spread or mesh is not None or not padded else padded_length(n, r)
    X = on_device(X, dtype) if length == n else pad(X, length, dtype)
    if w is None:
        w = jnp.ones(n, dtype) if traced else np.ones(n, dtype)
    w, labels, posterior = (None if a is None else place(a, X) for a in (w, labels, posterior))
    return Rows(X, w, mesh, axis, labels=labels, posterior=posterior)


def with_gaps(rows: Rows, X: Any, config: Config) -> Rows:
    """The rows, told how many gaps X has: as many as it has columns, if it is traced."""
    (n, r), drawn = rows.X.shape, unmixes(config)
    if not inspectable(X):
        return dataclasses.replace(rows, gaps=r, drawn=drawn)
    counts = np.asarray(np.isnan(X).sum(1))
    if not counts.any():
        return dataclasses.replace(rows, gaps=0, drawn=False)
    most = min(_power_of_two(counts.max(), _FEWEST_GAPS), r)
    # Each group takes time to compile, so the next has four times the gaps.
    bounds = [0, *(4**k for k in range(1, most.bit_length()) if 4**k < most), most]
    sizes = np.diff([0, *((counts <= bound).sum() for bound in bounds)])
    sizes[0] += n - len(counts)
    rooms = [min(_power_of_two(size, _SMALLEST_GROUP), n) if size else 0 for size in sizes]
    groups = tuple((bound, room) for bound, room in zip(bounds, rooms, strict=True) if room)
    worthwhile = drawn and rooms[-1] < n
    return dataclasses.replace(rows, gaps=most, drawn=drawn, groups=groups if worthwhile else ())


def _power_of_two(count: Any, least: int) -> int:
    return max(1 << (int(count) - 1).bit_length(), least)


def place(array: Any, like: Any) -> Shaped[Array, "..."]:
    """`array` with its rows laid out like those of `like`, and in its precision."""
    length, dtype, (mesh, axis) = like.shape[0], like.dtype, meshes.of_rows(like)
    if array.shape[0] != length:
        return pad(array, length, dtype)
    array = on_device(array, dtype)
    if mesh is None or is_traced(array, like):  # the compiled program will see to it
        return array
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec(axis)))


def on_device(array: Any, dtype: np.dtype) -> Shaped[Array, "..."]:
    if isinstance(array, Array):
        return array if array.dtype == dtype else array.astype(dtype)
    return jax.device_put(np.asarray(array, dtype))


def padded_length(n: int, r: int) -> int:
    if n * r > _HUGE:
        return n
    bits = _FINE_BITS if n * r > _LARGE else _COARSE_BITS
    unit = max(2 ** (n.bit_length() - bits), _FEWEST_ROWS)
    return max(n + -n % unit, _FEWEST_ROWS)


def pad(array: Any, length: int, dtype: np.dtype) -> Shaped[Array, " n ..."]:
    """The array in `dtype` with zeros after it, on the device that it was committed to."""
    if not arrays.on_host(array):
        return jnp.pad(
            array.astype(dtype), [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
        )
    padded = np.zeros((length, *array.shape[1:]), dtype)
    with np.errstate(over="ignore"):
        padded[: len(array)] = array
    return jax.device_put(padded, _device(array))


def trim(array: Shaped[Array, "..."], n: int, axis: int = 0) -> Shaped[Array, "..."]:
    """The first n entries along `axis`."""
    if array.shape[axis] == n:
        return array
    index = (slice(None),) * axis + (slice(n),)
    return (
        jax.device_put(np.asarray(array)[index], _device(array))
        if arrays.on_host(array)
        else array[index]
    )


def _device(array: Any) -> Any:
    return array.sharding if getattr(array, "committed", False) else None
