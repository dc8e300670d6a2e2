"""The number of clusters by `select_n_components`, and by GaussianMixture's and mclust's BIC.

Sets of more classes than there are candidates are left out. mclust needs R.
"""

import argparse

import jax
import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

import npica_jax as npica

from . import common, peers
from .datasets import Labelled

CANDIDATES = range(1, 9)
MCLUST = f"library(mclust); cat(Mclust(X, G = 1:{CANDIDATES[-1]}, verbose = FALSE)$G)"


def counts(data: Labelled, criterion: str) -> dict[str, float]:
    X, standard = data.X - np.median(data.X, axis=0), scale(data.X)
    ours = npica.select_n_components(jax.random.key(0), X, CANDIDATES, criterion=criterion)
    bic = [
        GaussianMixture(m, n_init=3, random_state=0).fit(standard).bic(standard) for m in CANDIDATES
    ]
    return {
        "true": data.m,
        "ours": ours.n_components,
        "GaussianMixture": CANDIDATES[np.argmin(bic)],
        "mclust": next(iter(peers.in_r(MCLUST, X, limit=60)), np.nan),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--criterion", choices=["clusters", "density"], default="clusters")
    args, groups = common.groups(parser, ["separated"], most_rows=1000)
    for title, sets in groups.items():
        sets = [data for data in sets if data.m in CANDIDATES]
        rows = [counts(data, args.criterion) for data in common.progress(sets, title)]
        table = pd.DataFrame(rows, [data.name for data in sets])
        common.show(title, table, digits=0)
        errors = table.drop(columns="true").sub(table["true"], axis=0)
        tallies = {"too few": errors < 0, "right": errors == 0, "too many": errors > 0}
        common.show("Sets", pd.DataFrame({name: each.sum() for name, each in tallies.items()}))


if __name__ == "__main__":
    main()
