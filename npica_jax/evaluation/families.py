"""The named distributions of sources. Each has mean 0 and variance 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Family(NamedTuple):
    draw: Callable[[np.random.Generator, int], np.ndarray]
    density: Callable[[np.ndarray], np.ndarray]  # up to a factor


FAMILIES = {
    "uniform": Family(lambda rng, n: rng.uniform(-1, 1, n) * 3**0.5, lambda s: abs(s) <= 3**0.5),
    "laplace": Family(
        lambda rng, n: rng.laplace(size=n) / 2**0.5, lambda s: np.exp(-(2**0.5) * abs(s))
    ),
    "exponential": Family(
        lambda rng, n: rng.exponential(size=n) - 1, lambda s: np.exp(-s) * (s >= -1)
    ),
    "t3": Family(lambda rng, n: rng.standard_t(3, n) / 3**0.5, lambda s: (1 + s**2) ** -2),
    "bimodal": Family(
        lambda rng, n: rng.choice([-0.9, 0.9], n) + rng.normal(size=n) * 0.19**0.5,
        lambda s: np.exp(-((s - 0.9) ** 2) / 0.38) + np.exp(-((s + 0.9) ** 2) / 0.38),
    ),
    "gaussian": Family(lambda rng, n: rng.normal(size=n), lambda s: np.exp(-(s**2) / 2)),
}
