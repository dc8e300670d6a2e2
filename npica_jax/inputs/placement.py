"""Putting checked arrays on their devices, as `Rows`.

The number of rows is rounded up by adding rows of weight zero, so that data of similar sizes share
their compiled programs. On a CPU the padding and trimming are done in NumPy, since JAX would
compile a program for each.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Shaped

from ..config import Config, unmixes
from ..runtime import compiling
from ..runtime.compiling import on_rows
from ..runtime.loops import inspectable, is_traced
from ..runtime.messages import progress_bar, silent
from ..runtime.rows import Rows
from . import arrays

_FEWEST_ROWS = 256  # with fewer rows, a step spends its time on the grids anyway
# Small data are padded by up to a quarter. With more values than this the extra time would matter,
# so the padding is at most 3%.
_LARGE, _COARSE_BITS, _FINE_BITS = 2**17, 3, 6
_HUGE = 2**24  # with more values than this, a padded copy costs more than compiling
# The bounds on a row's missing values and the lengths of groups are rounded up to powers of two, so
# that similar data share programs.
_SMALLEST_BOUND, _SMALLEST_GROUP = 2, 8
_AT_A_TIME = 64  # rows, while progress is shown
SUM_TOLERANCE = 1e-2  # how far past its bounds the sum of a row's responsibilities may lie
_ROUNDING_SLACK = 1.00001  # so that rounding error does not rescale integer weights


def rows(X: Any, w: Any, labels: Any, dtype: np.dtype, padded: bool) -> Rows:
    """Place the rows. If `padded`, an eager call on one device gets extra rows of weight zero."""
    (mesh, axis), (n, r) = compiling.mesh_of(X), X.shape
    traced = is_traced(X, w, labels)
    spread = isinstance(X, Array) and not traced and len(X.sharding.device_set) > 1
    length = n if traced or spread or mesh is not None or not padded else padded_length(n, r)
    X = on_device(X, dtype) if length == n else pad(X, length, dtype)
    if w is None:
        w = jnp.ones(n, dtype) if traced else np.ones(n, dtype)
    return Rows(X, place(w, X), mesh, axis, labels=None if labels is None else place(labels, X))


def with_missing(rows: Rows, X: Any, config: Config) -> Rows:
    """Record in the rows how many values X may lack in one row. If X is traced, that is all r."""
    (n, r), drawn = rows.X.shape, unmixes(config)
    if not inspectable(X):
        return dataclasses.replace(rows, max_missing=r, draws_missing=drawn)
    counts = np.asarray(np.isnan(X).sum(1))
    if not counts.any():
        return dataclasses.replace(rows, max_missing=0, draws_missing=False)
    most = min(_power_of_two(counts.max(), _SMALLEST_BOUND), r)
    # Each group takes time to compile, so each allows four times as many missing values as the
    # last.
    bounds = [0, *(4**k for k in range(1, most.bit_length()) if 4**k < most), most]
    sizes = np.diff([0, *((counts <= bound).sum() for bound in bounds)])
    sizes[0] += n - len(counts)
    lengths = [min(_power_of_two(size, _SMALLEST_GROUP), n) if size else 0 for size in sizes]
    groups = tuple((bound, length) for bound, length in zip(bounds, lengths, strict=True) if length)
    worthwhile = drawn and lengths[-1] < n
    return dataclasses.replace(
        rows,
        max_missing=most,
        draws_missing=drawn,
        groups=groups if worthwhile else (),
        reused=drawn,
    )


def _power_of_two(count: Any, least: int) -> int:
    return max(1 << (int(count) - 1).bit_length(), least)


def place(array: Any, like: Any) -> Shaped[Array, "..."]:
    """`array` with its rows laid out like those of `like`, and in its precision."""
    length, dtype, (mesh, axis) = like.shape[0], like.dtype, compiling.mesh_of(like)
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


def in_parts(
    program: Callable[[Rows, int], Any], rows: Rows, n: int, progress: bool, axis: int = 0
) -> Any:
    """The first n results of `program(rows, first)`, where `first` is the first row's position.

    To show progress with missing values, which can take long, it is given a few rows at a time.
    """
    with progress_bar(progress and rows.draws_missing, n, rows) as report:
        if report is silent or rows.mesh is not None:
            return trim(program(rows, 0), n, axis)
        whole, parts = jax.device_get(dataclasses.replace(rows, groups=())), []
        for first in range(0, n, _AT_A_TIME):
            some = jax.tree.map(
                lambda a, i=first: pad(a[i : i + _AT_A_TIME], _AT_A_TIME, a.dtype), whole
            )
            parts.append(np.asarray(program(some, first)))
            report("rows", min(first + _AT_A_TIME, n), None)
    return jax.device_put(np.concatenate(parts, axis).take(range(n), axis))


# The checks that run on the devices. A bad traced value cannot raise an error. Its row gets an
# infinite weight instead, which later code turns into a status or NaN.


def admit(rows: Rows, m: int, weighted: bool, needed: int) -> Rows:
    """The rows as the algorithm takes them, with weights as counts and labels as integers.

    A fit requires at least `needed` rows, and an observed value in each column. For prediction,
    `needed` is zero.
    """
    weights, labels = _admit(rows, m=m, weighted=weighted, needed=needed)
    return dataclasses.replace(rows, weights=weights, labels=labels)


@on_rows(row_axis=0)
def _admit(rows: Rows, *, m: int, weighted: bool, needed: int) -> tuple[Any, Any]:
    w, labels = rows.weights, rows.labels
    valid = (rows.nan_if_invalid() == 0) & (w >= 0)
    if rows.max_missing:  # a row with no observed value carries no information
        w = jnp.where(jnp.isnan(rows.X).all(1), 0, w)
    if labels is not None:
        labels = jnp.clip(labels, -1, m - 1).astype(jnp.int32)
        valid &= labels == rows.labels
    if weighted:
        w = _as_counts(rows.reweighted(jnp.where(valid, w, 0)))
    if needed and (weighted or rows.max_missing or len(w) < needed):
        valid &= _enough(rows.reweighted(w), needed)
    if needed:  # one bad row spoils a fit, and a scalar saves later passes from checking again
        valid = valid.all()
    return jnp.where(valid, w, jnp.inf), labels


@on_rows(row_axis=0, per_row=1)
def admit_posterior(
    rows: Rows, p: Float[Array, "n m"], *, sums_to_one: bool
) -> tuple[Float[Array, " n"], Float[Array, "n m"]]:
    """The weights of admitted rows, and the responsibilities that the user gave for them.

    All of a labelled row's responsibility goes to its own component.
    """
    w, excess = rows.weights, p.sum(1) - 1
    in_range = (p >= 0).all(1) & ((abs(excess) if sums_to_one else excess) < SUM_TOLERANCE)
    p = jnp.where((in_range | (w != 0))[:, None], p, 0)  # a row of no weight may hold anything
    if rows.labels is not None:
        own = jax.nn.one_hot(rows.labels, p.shape[1], dtype=p.dtype) * p.sum(1, keepdims=True)
        p = jnp.where(rows.labels[:, None] < 0, p, own)
    return jnp.where((in_range | (w == 0)).all(), w, jnp.inf), p


def _enough(rows: Rows, needed: int) -> Bool[Array, ""]:
    used = rows.weights > 0
    count, seen = rows.total((used.sum(), (used[:, None] & ~jnp.isnan(rows.X)).sum(0)))
    return (count >= needed) & (seen > 0).all()


def _as_counts(rows: Rows) -> Float[Array, " n"]:
    """Scale the weights up, if necessary, so that they sum to Kish's effective sample size.

    Integer weights stay as they are, and weights that sum to one are not taken for a single row.
    """
    largest = -rows.least(-jax.lax.stop_gradient(rows.weights))
    unit = rows.weights / jnp.where(largest > 0, largest, 1)
    total, squares = rows.total((unit.sum(), (unit * unit).sum()))
    too_light = total / squares > _ROUNDING_SLACK * largest
    return jnp.where(too_light, unit * total / squares, rows.weights)
