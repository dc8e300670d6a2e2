"""The paper's tone example: two regression lines, found with ICA and missed without it."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import npica_jax as npica
from experiments import common
from npica_jax.plot import by_cluster

FIELDS = ["weight 1", "intercept 1", "slope 1", "intercept 2", "slope 2"]
PUBLISHED = [0.46779, 1.82215, 0.09076, -0.12111, 1.05584]


def load() -> np.ndarray:
    return np.loadtxt(Path(__file__).parents[1] / "data" / "tone.csv", delimiter=",", skiprows=1)


def table(state: npica.State, X: np.ndarray) -> list[float]:
    """`FIELDS`, by least squares weighted with the memberships. The flatter line comes first."""
    posterior = np.asarray(npica.predict_proba(state, X), float).T
    lines = [np.polyfit(X[:, 0], X[:, 1], 1, w=p**0.5)[::-1] for p in posterior]
    flat, steep = np.argsort([slope for _, slope in lines])
    return [float(state.weights[flat]), *lines[flat], *lines[steep]]


def main(out: Path) -> None:
    X = load()
    variants = {
        "paper preset": npica.Config.paper(tol=1e-8),
        "without ICA (npEM)": npica.Config.paper(tol=1e-8, ica="none"),
        "default": npica.Config(),
    }
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    rows, ends = {"published": PUBLISHED}, np.array([X[:, 0].min(), X[:, 0].max()])
    with jax.enable_x64(True):
        for (name, config), ax in zip(variants.items(), axes, strict=True):
            state = npica.fit(jax.random.key(0), X, 2, config).state
            rows[name] = table(state, X)
            by_cluster.clusters(
                state, pd.DataFrame(X, columns=["stretch ratio", "tuned ratio"]), ax=ax
            )
            for intercept, slope in np.reshape(rows[name][1:], (2, 2)):
                ax.plot(ends, intercept + slope * ends, "k--", linewidth=1)
            ax.set_title(name)
    common.show("Tone: weighted least squares", pd.DataFrame(rows, FIELDS).T, digits=5)
    common.save(figure, out / "tone.png")


if __name__ == "__main__":
    main(common.parser(__doc__).parse_args().out)
