"""The paper's iris example: errors out of 150, and each cluster's recovered sources."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.datasets import load_iris

import npica_jax as npica
from experiments import common
from npica_jax.plot import by_cluster, by_source


def main(out: Path, seeds: int) -> None:
    frame, species = load_iris(return_X_y=True, as_frame=True)
    X, labels = frame.to_numpy(), species.to_numpy()
    presets = {"paper preset": npica.Config.paper(), "default": npica.Config()}
    presets["paper preset, search"] = npica.Config.paper(start="search")
    figure, axes = plt.subplots(3, 4, figsize=(14, 10), layout="constrained")
    table = {}
    for (name, config), row in zip(presets.items(), axes, strict=True):
        table[name], best = common.errors_by_seed(X, labels, config, seeds)
        predicted = np.asarray(npica.predict(best.state, X))
        wrong = common.misclassified(labels, predicted)
        by_cluster.clusters(best, frame, columns=(2, 3), ax=row[0])
        common.circle(row[0], X[wrong][:, 2:])
        row[0].set_title(f"{name}: {wrong.sum()} errors, circled")
        by_source.sources(best, X, ax=row[1:])
        for j, recovered in enumerate(np.asarray(npica.sources(best.state, X))):
            common.circle(row[1 + j], recovered[wrong & (predicted == j), :2])
    common.show("Iris: misclassified rows", pd.DataFrame(table).T.assign(published=7))
    common.save(figure, out / "iris.png")


if __name__ == "__main__":
    main(**vars(common.parser(__doc__, study=True).parse_args()))
