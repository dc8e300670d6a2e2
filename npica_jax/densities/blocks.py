"""Columns that share a density. They share its grid too, so their sums are simply averaged."""

from typing import TypeVar

import jax
import numpy as np

from ..config import Config

T = TypeVar("T")


def pooled(sums: T, config: Config) -> T:
    """Each column's entry, along the first axis of each array, replaced by its block's mean."""
    if config.blocks is None:
        return sums
    together = np.equal.outer(config.blocks, config.blocks)
    shares = together / together.sum(1, keepdims=True)
    return jax.tree.map(lambda a: shares.astype(a.dtype) @ a, sums)
