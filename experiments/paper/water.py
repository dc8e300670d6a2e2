"""Piaget's water-level task: three clusters of children, beside mixtools' npEM and npMSL.

Opposite clock positions share a density, and the bandwidth is 4 degrees. FILE is mixtools'
Waterdata as CSV, which this writes: write.csv(Waterdata, FILE, row.names = FALSE).
"""

import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.cluster import KMeans

import npica_jax as npica
from experiments import common, peers

_MIXTOOLS = """
    library(mixtools); x <- X[, 1:8]; centres <- rowsum(x, X[, 9]) / as.vector(table(X[, 9]))
    fit <- {}(x, centres, blockid = c({}), bw = 4, verb = FALSE{})
    cat(kmeans(x, centres)$cluster - 1, t(fit$posteriors))"""


def main(file: Path, out: Path) -> None:
    frame = pd.read_csv(file)
    hours = {name: int(found[0]) for name in frame if (found := re.search(r"\d+", name))}
    if len(hours) != 8:
        raise ValueError(
            f"{file} needs eight columns named by clock position; it has {list(frame)}."
        )
    X, n = frame[list(hours)].to_numpy(float), len(frame)
    names, blocks = np.unique([hour % 6 for hour in hours.values()], return_inverse=True)
    start = KMeans(3, n_init=20, random_state=0).fit_predict(X)
    rows = {}
    for peer, preset, more in [
        ("npEM", npica.Config.paper, ""),
        ("npMSL", npica.Config.smoothed, ", ngrid = 1000"),
    ]:
        script = _MIXTOOLS.format(peer, ", ".join(map(str, blocks + 1)), more)
        theirs = peers.in_r(script, np.column_stack([X, start]))
        first = theirs[:n].astype(int) if len(theirs) else start
        config = preset(ica="none", bandwidth=4, blocks=tuple(blocks), tol=1e-7)
        state = npica.run(npica.init_from(X, np.eye(3)[first], config), X).state
        order, ours = np.argsort(state.weights), np.asarray(npica.predict_proba(state, X))
        rows[f"{preset.__name__} preset"] = [*np.asarray(state.weights)[order], np.nan]
        if len(theirs):
            posterior = theirs[n:].reshape(n, 3)
            rows[peer] = [*posterior.mean(0)[order], abs(posterior - ours).max()]
    columns = ["smallest weight", "middle", "largest", "largest difference from our posteriors"]
    common.show("Water-level task", pd.DataFrame(rows, columns).T, digits=4)

    figure, axes = plt.subplots(1, 4, figsize=(14, 3.4), layout="constrained")
    angles = np.linspace(-90, 90, 361)
    for block, ax in enumerate(axes):
        k = blocks.tolist().index(block)
        for j in order:
            density = npica.marginal_density(state, angles - float(state.means[j, k]))[j, k]
            ax.plot(angles, density, label=f"weight {state.weights[j]:.2f}")
        ax.set(title=f"{names[block]} and {names[block] + 6} o'clock", xlabel="degrees")
    axes[0].legend()
    common.save(figure, out / "water.png")


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("file", type=Path)
    try:
        with jax.enable_x64(True):
            main(**vars(parser.parse_args()))
    except (ValueError, OSError) as error:
        parser.error(str(error))
