"""The default against scikit-learn's GaussianMixture: mean adjusted Rand index over seeds.

We get the raw columns and the true m. "Gaussian" gets standardised columns and ten starts.
"Box-Cox" gets power-transformed columns, `reg_covar=0.03` and four starts.
"start" is `init`'s state, "seeds agree" compares the seeds' clusters, and "stays" compares the
first seed's with those 200 steps later.
"""

import argparse
import dataclasses
import itertools
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import power_transform, scale

import npica_jax as npica
from experiments import common, datasets
from experiments.comparisons.variants import VARIANTS

LARGE = 2000  # rows


def box_cox(X: np.ndarray) -> np.ndarray:
    """Each column by Box and Cox's transform if it is positive, or else by Yeo and Johnson's."""
    # Box and Cox's transform does not depend on the units, but powers of values far from 1 round
    # to a constant. So a positive column is first divided by its median.
    columns = [x[:, None] / (np.median(x) if x.min() > 0 else 1) for x in X.T if np.ptp(x)]
    methods = ["box-cox" if x.min() > 0 else "yeo-johnson" for x in columns]
    return np.hstack(list(map(power_transform, columns, methods)))


def score(data: datasets.Labelled, variants: list[str], seeds: int) -> dict[str, float]:
    X = data.X - np.median(data.X, axis=0)  # float32 cannot hold a large offset
    keys = [jax.random.key(seed) for seed in range(seeds)]

    def mean_ari(labellings: list) -> float:
        return float(np.mean([ari(data.labels, labels) for labels in labellings]))

    theirs = [GaussianMixture(data.m, n_init=10, random_state=seed) for seed in range(seeds)]
    ridged = [
        GaussianMixture(data.m, reg_covar=0.03, n_init=4, random_state=s) for s in range(seeds)
    ]
    transformed = box_cox(data.X)
    row: dict[str, Any] = {
        "n": len(X),
        "Gaussian": mean_ari([model.fit_predict(scale(X)) for model in theirs]),
        "Box-Cox": mean_ari([model.fit_predict(transformed) for model in ridged]),
    }
    if data.bayes is not None:
        row["Bayes"] = ari(data.labels, data.bayes)
    for name in variants:
        results = [npica.fit(key, X, data.m, VARIANTS[name]) for key in keys]
        ours = [npica.predict(result.state, X) for result in results]
        row[name] = mean_ari(ours)
        if name == "default" and seeds > 1:
            row["start"] = mean_ari([npica.predict(npica.init(k, X, data.m), X) for k in keys])
            row["converged"] = np.mean([int(r.status) == npica.Status.CONVERGED for r in results])
            row["seeds agree"] = np.mean([ari(*two) for two in itertools.combinations(ours, 2)])
            endless = dataclasses.replace(
                results[0].state, config=npica.Config(tol=0, max_iter=200)
            )
            row["stays"] = ari(ours[0], npica.predict(npica.run(endless, X).state, X))
    return row


def report(title: str, table: pd.DataFrame, first: str) -> None:
    """The table; then its means, and the paired differences from the variant `first`."""
    common.show(title, table)
    scores = [c for c in table if c in (*VARIANTS, "Gaussian", "Box-Cox", "Bayes", "start")]
    parts = {"all": table, "small": table[table.n < LARGE], "large": table[table.n >= LARGE]}
    for name, part in parts.items():
        if len(part) > 1 and (name == "all" or len(part) < len(table)):
            others = part.drop(columns=["n", *scores]).agg(["mean", "median"])
            common.show(name, pd.concat([common.leads(part[scores], first), others], axis=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=["default"])
    parser.add_argument("--seeds", type=int, default=3)
    args, groups = common.groups(parser, ["held_out", "ica_held_out", "gaussian"])
    for title, sets in groups.items():
        rows = [score(data, args.variants, args.seeds) for data in common.progress(sets, title)]
        report(title, pd.DataFrame(rows, [data.name for data in sets]), args.variants[0])


if __name__ == "__main__":
    main()
