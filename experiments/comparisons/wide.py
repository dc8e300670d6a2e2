"""Wide tables as recorded: `n_sources="auto"` beside its peers, in mean ARI over seeds.

The peers get the same centred columns, and GaussianMixture as many principal components as we keep.
"time" is that of our compiled fit, over that of scikit-learn's PCA followed by our fit.
"""

import argparse
import warnings

import jax
import pandas as pd
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.mixture import GaussianMixture

import npica_jax as npica
from experiments import common, datasets
from experiments.peers import seconds

AUTO = npica.Config(n_sources="auto")


def score(data: datasets.Labelled, seeds: int) -> dict[str, float]:
    X, m, rows = data.X, data.m, []
    for seed in range(seeds):
        state = npica.fit(jax.random.key(seed), X, m, AUTO).state
        pca = PCA(state.unmixing.shape[1], random_state=seed)
        spectral = SpectralClustering(m, affinity="nearest_neighbors", random_state=seed)
        with warnings.catch_warnings(action="ignore"):  # of graphs that fall apart
            found = {
                "default": npica.predict(state, X),
                "PCA, Gaussian": GaussianMixture(m, n_init=10, random_state=seed).fit_predict(
                    pca.fit_transform(X)
                ),
                "spectral": spectral.fit_predict(X),
                "k-means": KMeans(m, n_init=10, random_state=seed).fit_predict(X),
            }
        rows.append({name: ari(data.labels, labels) for name, labels in found.items()})

    def timed(reduce: bool) -> float:
        def fit(seed: int) -> object:
            given = (pca.fit_transform(X), m) if reduce else (X, m, AUTO)
            return jax.block_until_ready(npica.fit(jax.random.key(seed), *given))

        return seconds(lambda: [fit(seed) for seed in range(seeds)])

    return {**pd.DataFrame(rows).mean(), "time": timed(False) / timed(True)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    args, groups = common.groups(parser, [])
    for title, sets in groups.items():
        rows = [score(data, args.seeds) for data in common.progress(sets, title)]
        common.paired(title, pd.DataFrame(rows, [data.name for data in sets]), "default")


if __name__ == "__main__":
    main()
