"""Simulations whose clusters are plain to see, recorded as people record them."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import npica_jax as npica
from experiments.datasets import Labelled

SEED = 3000  # the first of each group; the criterion was designed on those from 100
APART = 10  # the closest means; a cluster's deviations lie between 0.5 and 1.5


def _clusters(seed: int, sizes: Any, r: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows and labels. With an odd seed the sources are Gaussian."""
    sources: Any = {"sources": ["gaussian"]} if seed % 2 else {}
    sim = npica.simulate(seed, 50 * sum(sizes), r, len(sizes), separation=APART, **sources)
    kept = np.concatenate([np.flatnonzero(sim.labels == j)[:n] for j, n in enumerate(sizes)])
    return sim.X[kept], sim.labels[kept]


def sizes(seed: int) -> Iterator[Labelled]:
    """Equal clusters, of 40 to 5,000 rows in all."""
    cases = itertools.product((40, 60, 100, 250, 5000), (1, 2, 5, 10), (1, 2, 3, 4))
    for i, (n, r, m) in enumerate(cases):
        yield Labelled(f"n{n}_r{r}", *_clusters(seed + i + i // 4, [n // m] * m, r))


def rare(seed: int) -> Iterator[Labelled]:
    """One cluster has 2% or 5% of the rows."""
    cases = itertools.product((250, 700, 5000), (1, 2, 5, 10), (0.02, 0.05), (1, 2))
    for i, (n, r, share, others) in enumerate(cases):
        counts = [round(share * n), *[int((1 - share) * n / others)] * others]
        yield Labelled(f"n{n}_r{r}_{share:.0%}", *_clusters(seed + i + i // 2, counts, r))


def rounded(seed: int) -> Iterator[Labelled]:
    """Each column is rounded to a share of the first cluster's deviation."""
    cases = itertools.product((250, 700, 5000), (1, 2, 5), (0.25, 0.5), (1, 2, 3))
    for i, (n, r, share, m) in enumerate(cases):
        X, labels = _clusters(seed + i, [n // m] * m, r)
        steps = share * X[labels == 0].std(0)
        yield Labelled(f"n{n}_r{r}_{share}", (X / steps).round() * steps, labels)


def counts(seed: int) -> Iterator[Labelled]:
    """Poisson counts, raw or logged; overdispersed ones; and answers on a scale of seven."""
    kinds = "poisson", "logged", "overdispersed", "likert"
    for i, (n, r, kind, m) in enumerate(
        itertools.product((250, 700, 5000), (1, 2, 5), kinds, (1, 2))
    ):
        rng, labels = np.random.default_rng(seed + i), np.arange(n) % m
        means = rng.uniform(1, 6, r) + np.where(labels[:, None], rng.uniform(40, 60, r), 0)
        if kind == "likert":
            opinions = rng.normal(size=(n, r)) + rng.normal(size=(n, 1)) / 2
            X = (4 + opinions if m == 1 else 1.5 + 5 * labels[:, None] + opinions / 2).round()
            X = X.clip(1, 7)
        else:
            X = rng.poisson(means * (rng.gamma(30, 1 / 30, (n, r)) if kind == kinds[2] else 1))
        yield Labelled(f"n{n}_r{r}_{kind}", np.log1p(X) if kind == "logged" else 1.0 * X, labels)


def wide(seed: int) -> Iterator[Labelled]:
    """Five sources spread over 300 columns, with noise of deviation 0.5 in each column."""
    cases = itertools.product((40, 60, 100, 250, 700), (1, 2, 3, 4), range(2))
    for i, (n, m, _) in enumerate(cases):
        (X, labels), rng = _clusters(seed + i, [n // m] * m, 5), np.random.default_rng(seed + i)
        axes = np.linalg.qr(rng.normal(size=(300, 5)))[0]
        yield Labelled(f"n{n}", X @ axes.T + rng.normal(size=(len(X), 300)) / 2, labels)


SHAPES: dict[str, Callable[[np.random.Generator, tuple[int, int]], np.ndarray]] = {
    "gaussian": lambda rng, size: rng.normal(size=size),
    "flat": lambda rng, size: rng.random(size),
    "exponential": lambda rng, size: rng.exponential(size=size),
    "lognormal": lambda rng, size: rng.lognormal(0, 0.7, size),
    "t3": lambda rng, size: rng.standard_t(3, size),
    "joint_t5": lambda rng, size: rng.normal(size=size) / rng.chisquare(5, (size[0], 1)) ** 0.5,
}


def one_cluster(seed: int, n: int, r: int, shape: str) -> Labelled:
    rng = np.random.default_rng(seed)
    X = SHAPES[shape](rng, (n, r)) @ npica.simulate(seed, 1, r, 1).mixing[0].T
    return Labelled(f"n{n}_r{r}_{shape}", X, np.zeros(n, int))


def single(seed: int) -> Iterator[Labelled]:
    """One cluster, which may be skewed, flat or heavy-tailed."""
    for i, case in enumerate(itertools.product((40, 250, 700, 5000), (1, 2, 5, 10), SHAPES)):
        yield one_cluster(seed + i, *case)


GROUPS = {
    f.__name__: functools.partial(f, SEED) for f in (sizes, rare, rounded, counts, wide, single)
}
