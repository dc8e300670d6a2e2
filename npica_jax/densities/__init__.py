"""Step 4: the sources' densities, stored as tables of logs on a grid.

A preset uses them through a `Kde`. The paper's is in `kernels`, and the default's in `shrunk`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from ..config import Config

T = TypeVar("T")
Table = Float[Array, "r G"]  # a value at each node, for each source of one component


class Kde(NamedTuple):
    """Kernel density estimation for the sources of one component, at its bandwidths."""

    estimate: Callable[[Table], Table]  # from the binned sources to log q
    log_smoothed: Callable[[Table], Table]  # from log q to log N_h q


def pooled(sums: T, config: Config) -> T:
    """Replace each column's entry, on the first axis of each array, by the mean over its block.

    Columns that share a density also share its grid, so pooling their sums is all that is needed.
    """
    if config.blocks is None:
        return sums
    together = np.equal.outer(config.blocks, config.blocks)
    shares = together / together.sum(1, keepdims=True)
    return jax.tree.map(lambda a: shares.astype(a.dtype) @ a, sums)
