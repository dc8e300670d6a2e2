"""`Config` as a pytree, whose leaves are the settings that are plain numbers.

Those are `bandwidth`, `shrinkage` and `tol`. Compiled code takes them as data, so they may be
traced, and a new value needs no new program. All the other settings are static.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .runtime.compiling import is_traced

NAMES = "bandwidth", "shrinkage", "tol"
# Kernels are built for bandwidths up to this, or up to twice this, four times, and so on.
_FIRST_BOUND = 1 / 3
_ARRAY = jax.Array, np.ndarray, np.generic
_FLOAT32 = np.finfo(np.float32)

Static = tuple[tuple[str, Any], ...]


class Leaves(NamedTuple):
    bandwidth: Any  # None, unless it is a number
    shrinkage: Any
    tol: Any
    # (3, 2): what each Python float loses in float32, so that a `Config` comes back equal.
    remainders: Any


class Number:
    """A field of `Config` that is read from its leaf on first use, so that no call waits for it."""

    def __init__(self, default: float | None) -> None:
        self.default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, config: Any, owner: type) -> Any:
        if config is None:
            return self.default
        vars(config)[self.name] = value = _read(config._flat[0], self.name)
        return value


def _read(leaves: Leaves, name: str) -> Any:
    """The setting as a Python float, unless it is traced or differs within a batch."""
    leaf = getattr(leaves, name)
    if not _is_concrete(leaf):
        return leaf
    values = np.unique(leaf)
    if len(values) != 1:
        return np.asarray(leaf)
    if leaf.dtype != np.float32 or not _is_concrete(leaves.remainders):
        return float(values[0])
    remainders = np.asarray(leaves.remainders, float).reshape(-1, len(NAMES), 2)[0]
    return math.fsum([values[0], *remainders[NAMES.index(name)]])


def _is_concrete(leaf: Any) -> bool:
    return isinstance(leaf, _ARRAY) and not isinstance(leaf, Tracer)


def _split(value: Any, dtype: Any) -> tuple[Any, list[float]]:
    """A number as a leaf and two remainders. Three float32 numbers hold a Python float exactly."""
    if not isinstance(value, float):
        return value, [0, 0]
    if value > 0:  # a positive number must stay positive and finite in float32
        value = min(max(value, float(_FLOAT32.tiny)), float(_FLOAT32.max))
    rest = value - float(np.float32(value))
    return np.asarray(value, dtype), [float(np.float32(rest)), rest - float(np.float32(rest))]


def flatten(config: Any, dtype: Any = None) -> tuple[Leaves, Static]:
    """The leaves that the config was built from, or else new ones, and its static settings."""
    if "_flat" in vars(config):
        return config._flat
    static = {k: getattr(config, k) for k in config.__dataclass_fields__ if k != "_bound"}
    is_number = config.bandwidth is not None and not callable(config.bandwidth)
    bound = _bound(config) if is_number else None
    given = [static.pop(name) if is_number or name != "bandwidth" else None for name in NAMES]
    dtype = dtype or jax.dtypes.canonicalize_dtype(float)
    (bandwidth, shrinkage, tol), rests = zip(*(_split(a, dtype) for a in given), strict=True)
    leaves = Leaves(bandwidth, shrinkage, tol, np.array(rests, dtype))
    return leaves, (*static.items(), ("_bound", bound))


def unflatten(kind: type, static: Static, leaves: Any) -> Any:
    """Rebuild a config without checks, since JAX also puts placeholders in the leaves."""
    config: Any = object.__new__(kind)
    fields, leaves = dict(static), Leaves(*leaves)
    bound = fields.pop("_bound")
    # `dataclasses.replace` passes this on, so that a traced bandwidth keeps its bound.
    known = (leaves.bandwidth, bound) if isinstance(leaves.bandwidth, Tracer) else None
    vars(config).update(fields, _bound=known, _flat=(leaves, static))
    return config


def _bound(config: Any) -> float:
    bandwidth = config.bandwidth
    if config._bound is not None and config._bound[0] is bandwidth:
        return config._bound[1]
    if not isinstance(bandwidth, float) or config.ica == "none":
        return math.inf
    bound = _FIRST_BOUND
    while bound < bandwidth:
        bound *= 2
    return bound


def bandwidth_bound(config: Any) -> Any:
    """The static bound on a bandwidth that is a number, or else None."""
    return dict(flatten(config)[1])["_bound"]


def changed(config: Any, **settings: Any) -> Any:
    """The config with other static settings, unchecked. `bandwidth=None` also drops a number."""
    leaves, static = flatten(config)
    fields = {**dict(static), **settings}
    if "bandwidth" in settings:
        leaves, fields["_bound"] = leaves._replace(bandwidth=None), None
    names = [name for name in config.__dataclass_fields__ if name in fields]
    return unflatten(type(config), tuple((name, fields[name]) for name in names), leaves)


def like(config: Any, array: Any) -> Any:
    """The config with leaves in the precision of `array`, and in its shape, which is a batch's."""
    if not isinstance(array, _ARRAY):
        return config
    if "_flat" in vars(config):
        leaf = config._flat[0].tol
        if not isinstance(leaf, _ARRAY) or (leaf.shape, leaf.dtype) == (array.shape, array.dtype):
            return config
        config = _copy(config)
    leaves, static = flatten(config, array.dtype)

    def shaped(leaf: Any, *axes: int) -> Any:
        module: Any = jnp if isinstance(leaf, Tracer) else np
        return module.broadcast_to(module.asarray(leaf, array.dtype), (*array.shape, *axes))

    numbers = jax.tree.map(shaped, leaves._replace(remainders=None))
    leaves = numbers._replace(remainders=shaped(leaves.remainders, len(NAMES), 2))
    if isinstance(array, jax.Array) and not is_traced(array, leaves):
        leaves = jax.device_put(leaves)
    return unflatten(type(config), static, leaves)


def _copy(config: Any) -> Any:
    """A copy of the config's values, without its leaves."""
    copy: Any = object.__new__(type(config))
    vars(copy).update({name: getattr(config, name) for name in config.__dataclass_fields__})
    return copy
