"""The default against scikit-learn's GaussianMixture: mean adjusted Rand index over seeds.

We get the raw columns and the true m. GaussianMixture gets standardised columns and ten starts.
"""

import argparse
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import StandardScaler

import npica_jax as npica
from npica_jax.densities import cross_validation
from npica_jax.ica import shrinkage, whitening
from npica_jax.inputs import survey
from npica_jax.presets import default, scoring
from npica_jax.starts import elliptical, kmeans

from . import common, datasets


def _swap(**parts: Any) -> npica.Config:
    """The default, with these fields of its `Preset` or its `Steps` replaced."""
    rules = {name: parts.pop(name) for name in default.STEPS._fields if name in parts}
    preset = default.PRESET._replace(**parts)
    first, later = (steps._replace(**rules) for steps in (preset.first_steps, preset.steps))
    return npica.Config(_preset=preset._replace(first_steps=first, steps=later))


_UNSHRUNK: dict[str, Any] = dict(
    start=functools.partial(elliptical.start, shrink=shrinkage.none),
    moments=whitening.moments,
    shrink=shrinkage.none,
)
_PLAIN_FIRST, _PLAIN = default.steps(cross_validation.with_given_bandwidths)
VARIANTS = {
    "default": npica.Config(),
    "kmeans_start": _swap(start=kmeans.start),
    "gaussian_start": _swap(start=functools.partial(elliptical.start, freedoms=(512,))),
    "no_shrinkage": _swap(**_UNSHRUNK, survey=survey.with_rounding),
    "no_shrinkage_or_floor": _swap(**_UNSHRUNK, survey=survey.as_given),
    "paper_bandwidth": _swap(first_steps=_PLAIN_FIRST, steps=_PLAIN),
    "fastica": npica.Config(ica="fastica"),
    "likelihood_score": _swap(score=scoring.by_objective),
    "one_restart": _swap(n_restarts=1),
    "paper": npica.Config.paper(),
    "smoothed": npica.Config.smoothed(),
}


def gaussian_sets() -> Iterable[datasets.Labelled]:
    """Truly Gaussian mixtures, overlapping enough for the methods to differ."""
    shapes = [(100, 2, 2), (300, 3, 3), (300, 8, 3), (1000, 5, 4), (2000, 2, 3), (600, 15, 2)]
    for seed, (n, r, m) in enumerate(shapes * 2):
        sim = npica.simulate(seed, n, r, m, separation=3 + seed // 6, sources=["gaussian"])
        yield datasets.Labelled(f"gaussian_{seed}", sim.X, sim.labels)


def score(data: datasets.Labelled, variants: list[str], seeds: int) -> dict[str, float]:
    X = data.X - np.median(data.X, axis=0)  # float32 cannot hold a large offset
    Z = StandardScaler().fit_transform(X)
    theirs = [
        GaussianMixture(data.m, n_init=10, random_state=s).fit_predict(Z) for s in range(seeds)
    ]
    row = {"n": len(X), "r": X.shape[1], "m": data.m}
    scores = {"GaussianMixture": np.mean([adjusted_rand_score(data.labels, t) for t in theirs])}
    for name in variants:
        results = [npica.fit(jax.random.key(s), X, data.m, VARIANTS[name]) for s in range(seeds)]
        ours = [npica.predict(result.state, X) for result in results]
        scores[name] = np.mean([adjusted_rand_score(data.labels, labels) for labels in ours])
        if name == "default":
            scores["converged"] = np.mean([r.status == npica.Status.CONVERGED for r in results])
    jax.clear_caches()
    return {**row, **scores}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, help="CSV files with a column 'label'")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=["default"])
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    try:
        groups = {str(path): list(datasets.folder(path)) for path in args.folders}
    except ValueError as error:
        parser.error(str(error))
    groups = groups or {"held out": list(datasets.held_out()), "Gaussian": list(gaussian_sets())}
    for title, sets in groups.items():
        table = pd.DataFrame(
            [score(data, args.variants, args.seeds) for data in sets], [d.name for d in sets]
        )
        common.show(title, table)
        common.show("mean", table.iloc[:, 3:].mean().to_frame().T)


if __name__ == "__main__":
    main()
