"""Putting checked arrays on their devices, as `Rows`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Shaped

from ..runtime import meshes
from ..runtime.compiling import is_traced
from ..runtime.padding import pad, padded_length
from ..runtime.rows import Rows
from .arrays import inspectable

_FEWEST_GAPS = 4  # the bound is a power of two from here, so that similar data share programs


def rows(
    X: Any, w: Any, labels: Any, posterior: Any, dtype: np.dtype, missing: bool, padded: bool
) -> Rows:
    """If `padded`, eager calls on one device get further rows of weight zero."""
    (mesh, axis), (n, r) = meshes.of_rows(X), X.shape
    traced, gaps = is_traced(X, w, labels, posterior), _most_gaps(X) if missing else 0
    spread = isinstance(X, Array) and not traced and len(X.sharding.device_set) > 1
    length = n if traced or spread or mesh is not None or not padded else padded_length(n, r)
    X = on_device(X, dtype) if length == n else pad(X, length, dtype)
    if w is None:
        w = jnp.ones(n, dtype) if traced else np.ones(n, dtype)
    w, labels, posterior = (None if a is None else place(a, X) for a in (w, labels, posterior))
    return Rows(X, w, mesh, axis, gaps=gaps, labels=labels, posterior=posterior)


def _most_gaps(X: Any) -> int:
    if not inspectable(X):
        return X.shape[1]
    most = int(np.isnan(X).sum(1).max(initial=0))
    return most and min(max(1 << (most - 1).bit_length(), _FEWEST_GAPS), X.shape[1])


def place(array: Any, like: Any) -> Shaped[Array, "..."]:
    """`array` with its rows laid out like those of `like`, and in its precision."""
    length, dtype, (mesh, axis) = like.shape[0], like.dtype, meshes.of_rows(like)
    if array.shape[0] != length:
        if inspectable(array):
            return pad(array, length, dtype)
        array = jnp.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))
    array = on_device(array, dtype)
    if mesh is None or is_traced(array, like):  # the compiled program will see to it
        return array
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec(axis)))


def on_device(array: Any, dtype: np.dtype) -> Shaped[Array, "..."]:
    if isinstance(array, Array):
        return array if array.dtype == dtype else array.astype(dtype)
    return jax.device_put(np.asarray(array, dtype))
