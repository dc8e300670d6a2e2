"""Accuracy on the unlabelled rows, beside mclust's MclustSSC and quadratic discriminant analysis.

Each class has its share of rows labelled, and at least two. The peers get standardised columns.
"""

import argparse

import jax
import numpy as np
import pandas as pd
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.preprocessing import scale

import npica_jax as npica

from . import common, datasets, peers

_LIMIT = 15  # seconds: MclustSSC mostly takes a few, but on collinear columns many minutes
_MCLUST = """
    library(mclust); known <- X[, ncol(X)]; known[known < 0] <- NA
    cat(as.character(MclustSSC(X[, -ncol(X)], known, verbose = FALSE)$classification))"""


def score(data: datasets.Labelled, share: float) -> dict[str, float]:
    rng, labels = np.random.default_rng(0), np.full(len(data.X), -1)
    for j in range(data.m):
        members = rng.permutation(np.flatnonzero(data.labels == j))
        labels[members[: max(round(share * len(members)), 2)]] = j
    known, X, Z = labels >= 0, data.X - np.median(data.X, axis=0), scale(data.X)
    state = npica.fit(jax.random.key(0), X, data.m, labels=labels).state
    found = {"default": np.asarray(npica.predict(state, X))}
    found["MclustSSC"] = peers.in_r(_MCLUST, np.column_stack([Z, labels]), _LIMIT)
    try:
        qda = QuadraticDiscriminantAnalysis(solver="eigen", shrinkage=0.1)
        found["QDA"] = qda.fit(Z[known], labels[known]).predict(Z)
    except (ValueError, np.linalg.LinAlgError):  # a class of one row, or of equal ones
        found["QDA"] = np.empty(0)
    if data.bayes is not None:
        found["Bayes"] = data.bayes
    return {
        name: np.mean((guess == data.labels)[~known]) if len(guess) == len(X) else np.nan
        for name, guess in found.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shares", nargs="+", type=float, default=[0.02, 0.1, 0.5])
    args, groups = common.groups(parser, ["ica"], most_rows=1000)
    for title, sets in groups.items():
        rows = {(s, d.name): score(d, s) for d in common.progress(sets, title) for s in args.shares}
        for share, table in pd.DataFrame(rows).T.groupby(level=0):
            common.paired(f"{title}, {share:.0%} labelled", table.droplevel(0), "default")


if __name__ == "__main__":
    main()
