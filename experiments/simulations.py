"""Simulated mixtures, with the labels that the true density would give."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import npica_jax as npica
from experiments.datasets import Labelled

FAMILIES = "uniform", "laplace", "exponential", "t3", "bimodal"


def truth(seed: int, r: int, m: int, separation: float, families: Any = None) -> npica.State:
    """`simulate`'s weights, means and matrices, with sources of these families or of any."""
    sim = npica.simulate(seed, 1, r, m, separation=separation)
    families = families or np.random.default_rng([seed, 1]).choice(FAMILIES, (m, r))
    return npica.from_parameters(sim.weights, sim.means, sim.mixing, families)


def ica_mixture(seed: int, n: int, r: int, m: int, separation: float) -> Labelled:
    state = truth(seed, r, m, separation)
    X, labels = jax.device_get(npica.sample(jax.random.key(seed), state, n))
    return Labelled(f"ica_{seed}", X.astype(float), labels, np.asarray(npica.predict(state, X)))


def ica_sets(first_seed: int = 1000) -> Iterator[Labelled]:
    """Thirty mixtures. In every second one the closest means are only 1.5 apart."""
    shapes = [(1500, 2, 2), (1000, 3, 3), (1500, 5, 2), (600, 4, 2), (2000, 6, 4)]
    for i, shape in enumerate(shapes * 6):
        yield ica_mixture(first_seed + i, *shape, 3.5 if i % 2 else 1.5)


def overlapping_sets(r: int, m: int = 2) -> Iterator[Labelled]:
    """Twenty-four mixtures whose closest means are only 1.5 apart."""
    for seed in range(24):
        yield ica_mixture(100 * r + seed, 1500, r, m, 1.5)


def gaussian_sets() -> Iterator[Labelled]:
    """Truly Gaussian mixtures, overlapping enough for the methods to differ."""
    shapes = [(100, 2, 2), (300, 3, 3), (300, 8, 3), (1000, 5, 4), (2000, 2, 3), (600, 15, 2)]
    for seed, (n, r, m) in enumerate(shapes * 2):
        sim = npica.simulate(seed, n, r, m, separation=3 + seed // 6, sources=["gaussian"])
        yield Labelled(f"gaussian_{seed}", sim.X, sim.labels)


def separated_sets() -> Iterator[Labelled]:
    """One to six clusters in one to eight columns, the closest means being eight apart.

    They lie in a row, on a grid or at random, and have Gaussian sources or the simulator's others.
    """
    cases = itertools.product(range(1, 9), range(1, 7), ("row", "grid", "random"))
    for i, (r, m, layout) in enumerate(cases):
        sources: Any = {"sources": ["gaussian"]} if (i + r) % 2 else {}
        sim = npica.simulate(5000 + i, 750, r, m, separation=8, **sources)
        width = math.ceil(m**0.5) if layout == "grid" and r > 1 else m
        places = np.pad(np.transpose(np.divmod(np.arange(m), width)[::-1]), ((0, 0), (0, r)))
        shifts = 0 * sim.means if layout == "random" else 8 * places[:, :r] - sim.means
        name = f"r{r}_{layout}_{'gaussian' if sources else 'other'}"
        yield Labelled(name, sim.X + shifts[sim.labels], sim.labels)
