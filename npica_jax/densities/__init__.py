"""Step 4: the sources' densities, as tables of logs on a grid.

A preset reaches them by an `Estimator`: the paper's in `kernels`, or the default's in `shrunk`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from ..config import Config

T = TypeVar("T")
Table = Float[Array, "r G"]  # a value at each node, for each source of one component


class Estimator(NamedTuple):
    """For one component, at its bandwidths."""

    estimate: Callable[[Table], Table]  # from the binned sources to log q
    log_smoothed: Callable[[Table], Table]  # from log q to log N_h q


def pooled(sums: T, config: Config) -> T:
    """Each column's entry, along the first axis of each array, replaced by its block's mean.

    Columns that share a density share its grid too, so that is all that sharing takes.
    """
    if config.blocks is None:
        return sums
    together = np.equal.outer(config.blocks, config.blocks)
    shares = together / together.sum(1, keepdims=True)
    return jax.tree.map(lambda a: shares.astype(a.dtype) @ a, sums)
