"""The README's picture: two clusters built to be far from elliptical, and what each model finds."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.mixture import GaussianMixture

import npica_jax as npica
from experiments import common
from npica_jax.plot import by_cluster

N = 1000  # rows in each cluster


def main(out: Path) -> None:
    rng = np.random.default_rng(0)
    wedge = rng.exponential(size=(N, 2)) @ [[1.2, 0.1], [0.3, 1.0]]
    slab = rng.uniform([-2.5, -1], [-0.2, 4], (N, 2)) @ [[1, 0], [0.3, 1]]
    X, labels = np.vstack([wedge, slab]), np.repeat([0, 1], N)
    figure, axes = plt.subplots(
        1, 2, figsize=(10, 4), sharex=True, sharey=True, layout="constrained"
    )

    state = npica.fit(jax.random.key(0), X, 2).state
    by_cluster.clusters(state, X, ax=axes[1])
    for artist in (axes[1].get_legend(), *axes[1].texts):  # the truth is known, so no caution
        artist.remove()
    gaussian, ours = GaussianMixture(2, n_init=10, random_state=0).fit(X), npica.predict(state, X)
    theirs = gaussian.predict(X)
    theirs = theirs if np.mean(theirs == ours) > 0.5 else 1 - theirs
    for j, dots in enumerate(axes[1].collections[:2]):
        axes[0].scatter(*X[theirs == j].T, s=4, color=dots.get_facecolor())
    mesh = np.meshgrid(np.linspace(-3.5, 7, 200), np.linspace(-2, 6, 200))
    heights = gaussian.score_samples(np.stack(mesh, -1).reshape(-1, 2)).reshape(200, 200)
    levels = np.quantile(gaussian.score_samples(X), [0.05, 0.25, 0.6])
    axes[0].contour(*mesh, heights, levels, colors="0.35", linewidths=0.7, linestyles="solid")
    for ax, name, found in zip(axes, ["GaussianMixture", "npica_jax"], [theirs, ours], strict=True):
        title = f"{name}: {npica.error_rate(labels, found):.1%} misplaced"
        ax.set(title=title, xlabel="", ylabel="", xlim=(-3.5, 7), ylim=(-2, 6))
    common.save(figure, out / "gain.png")


if __name__ == "__main__":
    main(common.parser(__doc__).parse_args().out)
