"""The paper's image experiment: tell 12 x 12 patches of two images apart, without labels."""

import itertools
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import skimage
from sklearn.mixture import GaussianMixture

import npica_jax as npica
from experiments import common
from npica_jax.plot import by_source

SIDE, PATCHES = 12, 5000
SURVEY = "grass,brick gravel,brick gravel,grass text,camera page,astronaut moon,coins"
SURVEY += " text,grass chelsea,brick coffee,gravel moon,rocket"
TEXTURES = 3  # the first pairs
PHOTOGRAPHS = ["astronaut", "coffee", "chelsea", "rocket"]  # the first has black regions
BUNDLED = sorted(set(SURVEY.replace(",", " ").split()))


def read(name: str) -> np.ndarray:
    """An image file, or one of scikit-image's by name, in grey levels from 0 to 1."""
    if not Path(name).is_file() and name not in BUNDLED:
        raise ValueError(f"{name} is neither a file nor one of {', '.join(BUNDLED)}.")
    image = skimage.io.imread(name) if Path(name).is_file() else getattr(skimage.data, name)()
    image = skimage.util.img_as_float(image).squeeze()
    if image.ndim == 3:  # any alpha channel is ignored
        image = skimage.color.rgb2gray(image[..., :3]) if image.shape[2] >= 3 else image[..., 0]
    if image.ndim != 2 or min(image.shape) < SIDE:
        raise ValueError(f"{name} is not one image of at least {SIDE} x {SIDE} pixels.")
    return image


def patches(names: list[str], draw: int = 0, side: int = SIDE) -> tuple[np.ndarray, np.ndarray]:
    rng, drawn = np.random.default_rng(draw), []
    for name in names:
        windows = np.lib.stride_tricks.sliding_window_view(read(name), (side, side))
        drawn.append(windows[tuple(rng.integers(size, size=PATCHES) for size in windows.shape[:2])])
    labels = np.repeat(np.arange(len(names)), PATCHES)
    return np.concatenate(drawn).reshape(-1, side**2).astype(np.float32), labels


def gaussian_error(X: np.ndarray, labels: np.ndarray) -> float:
    predicted = GaussianMixture(2, random_state=0).fit_predict(X.astype(float))
    return 100 * npica.error_rate(labels, predicted)


def fit(X: np.ndarray, labels: np.ndarray, config: npica.Config, n_restarts: int | None) -> tuple:
    start = time.perf_counter()
    result = jax.block_until_ready(
        npica.fit(jax.random.key(0), X, 2, config, n_restarts=n_restarts)
    )
    seconds = time.perf_counter() - start
    error = 100 * npica.error_rate(labels, npica.predict(result.state, X))
    return {"error (%)": error, "iterations": int(result.n_iter), "seconds": seconds}, result


def experiment(names: list[str], out: Path) -> None:
    X, labels = patches(names)
    rows = {"19 iterations": fit(X, labels, npica.Config(max_iter=19), 1)[0]}
    rows["default"], result = fit(X, labels, npica.Config(), None)
    rows["GaussianMixture"] = {"error (%)": gaussian_error(X, labels)}
    title = f"{' against '.join(names)}; times include compiling (the paper's own pair: 1.2%)"
    common.show(title, pd.DataFrame(rows).T, digits=2)
    figure, axes = plt.subplots(1, 2, figsize=(12, 6.3), layout="constrained")
    predicted = np.asarray(npica.predict(result.state, X))
    for j, ax in enumerate(axes):
        source = Path(names[np.bincount(labels[predicted == j], minlength=2).argmax()]).stem
        by_source.basis(result, j, ax=ax).set_title(f"component {j}: mostly {source}")
    common.save(figure, out / "images.png")


def survey(pairs: list[str], draws: range) -> None:
    rows = {}
    for pair, draw in common.progress(list(itertools.product(pairs, draws)), "pairs"):
        X, labels = patches(pair.split(","), draw)
        ours = fit(X, labels, npica.Config(), None)[0]
        reduced = fit(X, labels, npica.Config(n_sources="auto"), None)[0]
        ours |= {f"n_sources: {name}": value for name, value in reduced.items()}
        rows[f"{pair} {draw}"] = {**ours, "GaussianMixture (%)": gaussian_error(X, labels)}
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table.mean()
    common.show("Pairs of scikit-image's pictures, by draw of patches", table, digits=2)


def density() -> None:
    """Held-out log density of 6 x 6 patches, in grey levels up to 255, with four components."""
    rows = {}
    for draw in range(3):
        X = 255 * np.random.default_rng(draw).permutation(patches(PHOTOGRAPHS, draw, 6)[0])
        train, test = np.split(X.astype(float), 2)
        state = npica.fit(jax.random.key(draw), train, 4).state
        rows[draw] = {
            "default": float(npica.log_density(state, test).mean()),
            "GaussianMixture": GaussianMixture(4, random_state=draw).fit(train).score(test),
        }
    common.paired("Held-out log density, by draw of patches", pd.DataFrame(rows).T, "default")


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("images", nargs="*", default=["grass", "brick"], help="two files or names")
    parser.add_argument("--survey", action="store_true", help="score ten bundled pairs instead")
    parser.add_argument("--textures", action="store_true", help="or two draws of three of them")
    parser.add_argument("--density", action="store_true", help="or model small patches of four")
    args = parser.parse_args()
    if len(args.images) != 2:
        parser.error("give two images")
    try:
        if args.density:
            density()
        elif args.textures:
            survey(SURVEY.split()[:TEXTURES], range(1, 3))
        elif args.survey:
            survey(SURVEY.split(), range(1))
        else:
            experiment(args.images, args.out)
    except (ValueError, OSError) as error:
        parser.error(str(error))
