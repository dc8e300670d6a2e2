"""Columns that share a density. They share its grid too, so their sums are simply averaged."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..config import Config


def pooled(sums: Float[Array, " r *rest"], config: Config) -> Float[Array, " r *rest"]:
    """Each column's entry, replaced by the mean over its block."""
    if config.blocks is None:
        return sums
    together: Any = np.equal.outer(config.blocks, config.blocks)
    return (together / together.sum(1, keepdims=True)).astype(sums.dtype) @ sums
