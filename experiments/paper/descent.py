"""Does the smoothed objective descend, and does smoothing change the fit?

Given folders of labelled CSV files, it checks descent on each file instead.
"""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd
from jax.scipy.linalg import expm
from sklearn.datasets import load_iris, load_wine
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

import npica_jax as npica
from experiments import common, datasets
from experiments.paper import tone
from npica_jax import presets
from npica_jax.algorithm import fastica, grid, guard, kernels, paper, rules, whitening
from npica_jax.plot import curves


def _unguarded(members: Any, c: Any, marginals: Any) -> tuple:
    """The smoothed preset's M-step, but taking whatever rotation FastICA proposes."""
    white = whitening.whiten(members, c, whitening.centre(members, c, members.sums))
    refit = guard.refit(members, paper.density)
    return refit(rules.rotated(members, white, fastica.rotation)).component, jnp.bool_(True)


VARIANTS = {
    "published": npica.Config.paper(),
    "smoothed, plain FastICA": npica.Config.smoothed(
        ica="fastica", _preset=presets.SMOOTHED._replace(update=_unguarded)
    ),
    "guaranteed": npica.Config.smoothed(),
}
KEYS = [jax.random.key(seed) for seed in range(5)]


def traces(examples: dict[str, tuple[np.ndarray, int]], out: Path) -> None:
    figure, axes = plt.subplots(1, len(examples), figsize=(15, 3.8), layout="constrained")
    rises: dict[str, dict[str, int]] = {name: {} for name in VARIANTS}
    for (example, (X, m)), ax in zip(examples.items(), axes, strict=True):
        for name, config in VARIANTS.items():
            descent = npica.check_descent(npica.init(KEYS[0], X, m, config), X, 40)
            rises[name][example] = int((np.diff(descent.objective) > 1e-10).sum())
            curves.objective(descent, label=name, ax=ax).set_title(example)
    common.show("Rises in 40 steps", pd.DataFrame(rises))
    common.save(figure, out / "descent.png")


def agreement(examples: dict[str, tuple[np.ndarray, int]]) -> None:
    """The paper expects smoothed and unsmoothed fits from one start nearly to coincide."""
    rows = {}
    for example, (X, m) in examples.items():
        shares = []
        for key in KEYS:
            published, *others = (
                npica.predict(npica.fit(key, X, m, config).state, X) for config in VARIANTS.values()
            )
            shares.append([100 * npica.error_rate(published, labels) for labels in others])
        rows[example] = np.mean(shares, axis=0)
    title = "Rows clustered otherwise than by the published algorithm (%, mean of 5 starts)"
    common.show(title, pd.DataFrame(rows, list(VARIANTS)[1:]).T, digits=1)


def recovery() -> None:
    errors: dict[str, list[float]] = {"smoothed, 30% wrong labels": [], "FastICA, true labels": []}
    for seed in range(10):
        sim = npica.simulate(seed, 5000, 4, 2)
        wrong = sim.labels ^ (np.random.default_rng(seed).random(5000) < 0.3)
        ours = npica.run(
            npica.init_from(sim.X, np.eye(2)[wrong], VARIANTS["guaranteed"]), sim.X
        ).state
        oracle = npica.init_from(sim.X, np.eye(2)[sim.labels], VARIANTS["published"])
        for found, state in zip(errors.values(), (ours, oracle), strict=True):
            found += map(npica.amari_distance, state.unmixing, sim.mixing)
    common.show("Amari error", pd.DataFrame(errors).agg(["median", "max"]).T, digits=4)


def optimisers() -> None:
    """Iterations that L-BFGS and our Newton steps need on one entropy criterion."""
    config, counts = npica.Config.smoothed(ica_max_iter=1), []
    for seed in range(5):
        X = npica.simulate(seed, 5000, 8, 1).X
        X = (X - X.mean(0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(X.T, bias=True))).T
        fitted = npica.init_from(X, np.ones((len(X), 1)), config)
        skew = np.random.default_rng(seed).normal(0, 0.1, (8, 8))
        W = expm(skew - skew.T) @ fitted.unmixing[0]
        start = dataclasses.replace(fitted, unmixing=W[None])
        # Each step's objective is the criterion plus one, since m = 1.
        newton = np.asarray(npica.check_descent(start, X, 60).objective[1:]) - 1
        lbfgs = np.asarray(_lbfgs(W @ X.T, fitted.bandwidths[0, 0])) - np.linalg.slogdet(W)[1]
        goal = max(newton.min(), lbfgs.min()) + 1e-3
        counts.append([1 + np.argmax(values < goal) for values in (newton, lbfgs)])
    table = pd.DataFrame(counts, columns=["Newton", "optax.lbfgs"]).median().to_frame().T
    common.show("Median iterations to within 0.001 of the least entropy", table, 0)


@jax.jit
def _lbfgs(sources: jax.Array, width: jax.Array) -> jax.Array:
    """The summed entropies after each of 60 iterations over rotations of `sources`."""
    r, n = sources.shape
    config = VARIANTS["guaranteed"]
    size = config.grid_size
    smooth, solver = kernels.smoother(width[None], config), optax.lbfgs()

    def entropies(angles: jax.Array) -> jax.Array:
        bins, drop = grid.bin_rows(expm(angles - angles.T) @ sources, jnp.full((1, n), 1 / n), size)
        # The densities are optimal for the bins, so they add nothing to the gradient.
        masses = smooth(jax.lax.stop_gradient(bins), False) + kernels.NEGLIGIBLE_SHARE
        return drop - (bins * smooth(jnp.log(masses / grid.quadrature(size)), True)).sum()

    def iterate(carry: tuple, _: None) -> tuple:
        angles, memory = carry
        value, slope = jax.value_and_grad(entropies)(angles)
        change, memory = solver.update(
            slope, memory, angles, value=value, grad=slope, value_fn=entropies
        )
        return (angles + change, memory), entropies(angles + change)

    zero = jnp.zeros((r, r))
    return jax.lax.scan(iterate, (zero, solver.init(zero)), length=60)[1]


def sweep(sets: Iterable[datasets.Labelled], config: npica.Config) -> None:
    print("Largest change in 100 steps from 5 starts")
    for data in sets:
        states = [npica.init(key, data.X, data.m, config) for key in KEYS]
        checks = [npica.check_descent(state, data.X, 100) for state in states]
        rise, held = max(float(c.max_increase) for c in checks), sum(bool(c.holds) for c in checks)
        print(f"{data.name:20} {rise:9.1e}  holds in {held} of 5", flush=True)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--float32", action="store_true", help="check the folders in float32")
    args = parser.parse_args()
    for path in args.folders:
        with jax.enable_x64(not args.float32):
            sweep(datasets.folder(path), VARIANTS["guaranteed"])
    if not args.folders:
        examples = {
            "iris": (load_iris().data, 3),
            "wine, 5 components": (PCA(5).fit_transform(scale(load_wine().data)), 3),
            "tone": (tone.load(), 2),
            "simulated": (npica.simulate(0, 2000, 3, 2, separation=3).X, 2),
        }
        with jax.enable_x64(True):
            traces(examples, args.out)
            agreement(examples)
            recovery()
            optimisers()


if __name__ == "__main__":
    main()
