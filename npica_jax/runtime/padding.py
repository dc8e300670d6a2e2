"""Rounding row counts up, so that nearly equal data share their compiled programs.

The added rows weigh nothing. On a CPU, NumPy pads and trims, since JAX would compile each
padding and each slice. An accelerator's arrays stay where they are.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

_FEWEST_ROWS = 256  # below this, a step's time goes on the grids
# Small data gain up to a quarter in rows. Past this many values the time would tell: up to 3%.
_LARGE, _COARSE_BITS, _FINE_BITS = 2**17, 3, 6


def padded_length(n: int, r: int) -> int:
    bits = _FINE_BITS if n * r > _LARGE else _COARSE_BITS
    unit = max(2 ** (n.bit_length() - bits), _FEWEST_ROWS)
    return max(n + -n % unit, _FEWEST_ROWS)


def on_host(array: Any) -> bool:
    """Whether NumPy can read it with no transfer."""
    if isinstance(array, jax.core.Tracer):
        return False
    return not isinstance(array, jax.Array) or {d.platform for d in array.devices()} == {"cpu"}


def pad(array: Any, length: int, dtype: np.dtype) -> Shaped[Array, " n ..."]:
    """The array in `dtype` with zeros after it, on the device that it was committed to."""
    if not on_host(array):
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
        jax.device_put(np.asarray(array)[index], _device(array)) if on_host(array) else array[index]
    )


def _device(array: Any) -> Any:
    return array.sharding if getattr(array, "committed", False) else None
