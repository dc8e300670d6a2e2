"""Held-out log density, against GaussianMixture as it comes and tuned.

A quarter of each table is held out. The tuned mixture picks its covariance type, its `reg_covar`
and up to four times the true number of components on a further quarter of the training rows.
"""

import argparse
import itertools
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale

import npica_jax as npica
from experiments import common, datasets

MOST_ROWS = 4000  # of each table, since tuning takes 19 fits


def score(data: datasets.Labelled) -> dict[str, float]:
    """Nats per row and column."""
    X = scale(np.random.default_rng(0).permutation(data.X)[:MOST_ROWS])
    train, test = train_test_split(X, random_state=0)
    inner, validation = train_test_split(train, random_state=0)
    grid = itertools.product((1, 2, 4), ("full", "diag"), (1e-6, 1e-3, 3e-2))
    models = [
        GaussianMixture(k * data.m, covariance_type=kind, reg_covar=ridge, random_state=0)
        for k, kind, ridge in grid
        if k * data.m < len(inner)
    ]
    tried = {model: model.fit(inner).score(validation) for model in models}
    same = [model for model in models if model.n_components == data.m]
    rivals = {
        "Gaussian": GaussianMixture(data.m, n_init=3, random_state=0),
        "tuned, same m": max(same, key=tried.__getitem__),
        "tuned, any m": max(models, key=tried.__getitem__),
    }
    state = npica.fit(jax.random.key(0), train, data.m).state
    scores = {name: model.fit(train).score(test) for name, model in rivals.items()}
    scores["default"] = float(np.mean(np.asarray(npica.log_density(state, test))))
    return {name: value / X.shape[1] for name, value in scores.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="CSV files with a column 'label'")
    path = parser.parse_args().folder
    try:
        sets = list(datasets.folder(path) if path else datasets.held_out())
    except ValueError as error:
        parser.error(str(error))
    table = pd.DataFrame(map(score, common.progress(sets, "tables")), [d.name for d in sets])
    common.paired("Held-out log density per column", table, "default")


if __name__ == "__main__":
    main()
