"""Marginalising missing values, against dropping rows or imputing before the default's fit.

Cells are hidden at random, unless the table has missing values. ARI is over all rows: after
dropping, the rest are placed by what they do hold, and a fit that cannot be made scores zero.
"""

import argparse
import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer
from sklearn.metrics import adjusted_rand_score as ari

import npica_jax as npica
from experiments import common, datasets

CONFIG = npica.Config(missing="marginalise")


def score(data: datasets.Labelled, share: float, seed: int) -> dict[tuple[str, str], float]:
    key, spread = jax.random.key(seed), np.nanstd(data.X, axis=0)
    whole = (data.X - np.nanmedian(data.X, axis=0)) / np.where(spread > 0, spread, 1)
    X = np.where(np.random.default_rng(seed).random(whole.shape) < share, np.nan, whole)
    absent, state = np.isnan(X), npica.fit(key, X, data.m, CONFIG).state
    with warnings.catch_warnings(action="ignore"):
        filled = {
            "mean": SimpleImputer().fit_transform(X),
            "iterative": IterativeImputer(random_state=0).fit_transform(X),
        }
    found: dict[str, Any] = {"marginalise": npica.predict(state, X)}
    for name, values in filled.items():
        found[name] = npica.predict(npica.fit(key, values, data.m).state, values)
    try:
        rest = npica.fit(key, filled["mean"], data.m, sample_weight=~absent.any(1)).state
        found["drop"] = npica.predict(dataclasses.replace(rest, config=CONFIG), X)
    except ValueError:
        found["drop"] = np.zeros(len(X))
    row = {("ARI", name): ari(data.labels, labels) for name, labels in found.items()}
    if share:
        filled["marginalise"] = np.asarray(npica.impute(state, X))
        for name, values in filled.items():
            row["RMS error in deviations", name] = np.mean((values - whole)[absent] ** 2) ** 0.5
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    args, groups = common.groups(parser, ["ica"], most_rows=750, allow_nan=True)
    for title, sets in groups.items():
        rows = {
            (share, data.name): pd.DataFrame(
                {seed: score(data, share, seed) for seed in range(args.seeds)}
            ).mean(axis=1)
            for data in common.progress(sets, title)
            for share in ([0] if np.isnan(data.X).any() else [0.1, 0.3])
        }
        for share, table in pd.DataFrame(rows).T.groupby(level=0):
            for measure in table.columns.unique(0):
                part = table[measure].droplevel(0)
                common.paired(f"{title}, {share:.0%} hidden: {measure}", part, "marginalise")


if __name__ == "__main__":
    main()
