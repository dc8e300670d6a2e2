"""The number of clusters by `select_n_components`, and by GaussianMixture's and mclust's BIC.

Sets of more classes than there are candidates are left out. On wide sets we take
`n_sources="auto"`, and the peers as many principal components. mclust needs R.
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

import npica_jax as npica
from experiments import common, counting, peers
from experiments.datasets import Labelled

WIDE = 50  # columns
MCLUST = "library(mclust); cat(Mclust(X, G = 1:{}, verbose = FALSE)$G)"


def counts(data: Labelled, criterion: str, candidates: range) -> dict[str, float]:
    X, standard = data.X - np.median(data.X, axis=0), scale(data.X)
    config = npica.Config(n_sources="auto" if X.shape[1] > WIDE else None)
    ours = npica.select_n_components(jax.random.key(0), X, candidates, config, criterion=criterion)
    if config.n_sources:
        X = standard = PCA(ours.result.state.unmixing.shape[1], random_state=0).fit_transform(X)
    bic = [
        GaussianMixture(m, n_init=3, random_state=0).fit(standard).bic(standard) for m in candidates
    ]
    return {
        "true": data.m,
        "ours": ours.n_components,
        "GaussianMixture": candidates[np.argmin(bic)],
        "mclust": next(iter(peers.in_r(MCLUST.format(candidates[-1]), X, limit=60)), np.nan),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--criterion", choices=["clusters", "density"], default="clusters")
    parser.add_argument("--most", type=int, default=6, help="the largest candidate")
    args, groups = common.groups(parser, list(counting.GROUPS), most_rows=5000)
    candidates = range(1, args.most + 1)
    warnings.filterwarnings("ignore", "Some candidates failed|The largest candidate")
    for title, sets in groups.items():
        sets = [data for data in sets if data.m in candidates]
        rows = [counts(data, args.criterion, candidates) for data in common.progress(sets, title)]
        table = pd.DataFrame(rows, [data.name for data in sets])
        common.show(title, table, digits=0)
        errors = table.drop(columns="true").sub(table["true"], axis=0)
        tallies = {"too few": errors < 0, "right": errors == 0, "too many": errors > 0}
        common.show("Sets", pd.DataFrame({name: each.sum() for name, each in tallies.items()}))


if __name__ == "__main__":
    main()
