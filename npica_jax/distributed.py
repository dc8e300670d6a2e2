"""Rows spread over devices and processes.

`shard_rows` places the data. `fit`, `step` and the rest then see the sharding, work on each
device's rows and reduce their sums.

A step of the default sends about m(r**2 + 3r + rG) sums between devices, for G grid nodes, and a
pass of FastICA about m(r**2 + r). The columns are measured on 1,024 rows, and the initialisation
takes up to 16,384. Those go to every device, and each fits them alone.
"""

from typing import Any, cast

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Real, Shaped

from .config import Config
from .inputs import arrays
from .inputs.validation import MAX_COMPONENTS

__all__ = ["local_rows", "shard_rows"]


def shard_rows(
    X: Real[ArrayLike, "k r"],
    sample_weight: Real[ArrayLike, " k"] | None = None,
    *,
    labels: Real[ArrayLike, " k"] | None = None,
    missing: str = "raise",
) -> tuple[Array, ...]:
    """Spread this process's rows over its devices, as its part of one global array.

    Every process must call this.

    Args:
        X: this process's own rows.
        sample_weight: how many rows each counts for.
        labels: partial labels of these rows.
        missing: "marginalise" lets NaN through, as in `Config`.

    Returns:
        `(X, sample_weight)`, and then `labels` if given. Pass all on: some rows are repeated with
        a weight of zero, to even out the devices.

    Example:
        >>> from npica_jax.distributed import shard_rows
        >>> X, weights = shard_rows([[0.0], [1.0], [2.0]])
        >>> float(weights.sum())
        3.0
    """
    try:
        local, weights = _checked(X, sample_weight, Config(missing=cast(Any, missing)))
        known = arrays.labels(labels, len(local), MAX_COMPONENTS)
    except ValueError:
        # The other processes are waiting for this one.
        multihost_utils.process_allgather(np.full(3, -1, np.int32))
        raise
    devices = jax.local_device_count()
    mine = np.array([-(-len(local) // devices), local.shape[1], local.itemsize], np.int32)
    lengths, widths, precisions = np.reshape(multihost_utils.process_allgather(mine), (-1, 3)).T
    if (lengths < 0).any():
        raise ValueError(f"Process {lengths.argmin()} was given invalid data; see its error.")
    if len(set(widths)) > 1 or len(set(precisions)) > 1:
        raise ValueError(
            f"The processes disagree: their X have {widths} columns of {precisions} bytes."
        )
    ordered = sorted(jax.devices(), key=lambda device: (device.process_index, device.id))
    # The axis is Auto because, on an Explicit one, JAX cannot differentiate even a sum outside
    # `jax.set_mesh`.
    mesh = Mesh(np.array(ordered), ("rows",), axis_types=(AxisType.Auto,))
    sharding = NamedSharding(mesh, PartitionSpec("rows"))

    def place(array: Shaped[np.ndarray, "k ..."], repeat: bool = True) -> Shaped[Array, "n ..."]:
        padding = [(0, lengths.max() * devices - len(array))] + [(0, 0)] * (array.ndim - 1)
        padded = np.pad(array, padding, "wrap" if repeat and len(array) else "constant")
        shape = (int(lengths.max()) * len(ordered), *array.shape[1:])
        return jax.make_array_from_process_local_data(sharding, padded, shape)

    return (
        place(local),
        place(weights, repeat=False),
        *([] if known is None else [place(np.asarray(known, np.int32))]),
    )


def _checked(
    X: ArrayLike, sample_weight: ArrayLike | None, config: Config
) -> tuple[np.ndarray, np.ndarray]:
    table = arrays.table(X, allow_empty=True)
    local = np.asarray(table.values)
    dtype = arrays.working_dtype(local)
    arrays.check_values(table, dtype, allow_nan=config.missing == "marginalise")
    if len(local):
        arrays.check_precision(local, dtype)
    weights = arrays.weights(sample_weight, len(local), allow_zero=True)
    return np.asarray(local, dtype), np.asarray(
        np.ones(len(local)) if weights is None else weights, dtype
    )


def local_rows(array: Shaped[Array, " n *rest"], n: int) -> Shaped[np.ndarray, " k *rest"]:
    """This process's part of a result on sharded rows.

    Args:
        array: a result with one entry per row, such as `predict`'s.
        n: how many rows this process gave to `shard_rows`.

    Returns:
        The entries for those rows, on the host.

    Example:
        >>> from npica_jax.distributed import local_rows, shard_rows
        >>> X, weights = shard_rows([[0.0], [1.0], [2.0]])
        >>> local_rows(X, 3).ravel().tolist()
        [0.0, 1.0, 2.0]
    """
    shards = sorted(array.addressable_shards, key=lambda shard: shard.index[0].start or 0)
    return np.concatenate([shard.data for shard in shards if shard.replica_id == 0])[:n]
