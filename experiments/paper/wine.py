"""The paper's wine example: errors out of 178, on 13 columns and on five principal components."""

import functools
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.datasets import load_wine
from sklearn.preprocessing import scale

import npica_jax as npica
from experiments import common
from npica_jax.plot import by_cluster


def main(out: Path, seeds: int) -> None:
    frame, cultivars = load_wine(return_X_y=True, as_frame=True)
    labels = cultivars.to_numpy()
    standardised = pd.DataFrame(scale(frame), columns=frame.columns)
    views = [("13 columns", frame, None, 51), ("5 components", standardised, 5, 10)]
    presets: dict[str, Any] = {"paper preset": npica.Config.paper, "default": npica.Config}
    presets["paper preset, search"] = functools.partial(npica.Config.paper, start="search")
    figure, axes = plt.subplots(2, 3, figsize=(15, 8), layout="constrained")
    table, columns = {}, [0, 6]
    for (view, data, k, published), row in zip(views, axes, strict=True):
        X = data.to_numpy()
        for (name, preset), ax in zip(presets.items(), row, strict=True):
            spread, best = common.errors_by_seed(X, labels, preset(n_sources=k), seeds)
            table[view, name] = {**spread, "published": published}
            wrong = common.misclassified(labels, np.asarray(npica.predict(best.state, X)))
            by_cluster.clusters(best, data, columns=columns, ax=ax)
            common.circle(ax, X[wrong][:, columns])
            ax.set_title(f"{name}, {view}: {wrong.sum()} errors, circled")
    common.show("Wine: misclassified rows", pd.DataFrame(table).T)
    common.save(figure, out / "wine.png")


if __name__ == "__main__":
    main(**vars(common.parser(__doc__, study=True).parse_args()))
