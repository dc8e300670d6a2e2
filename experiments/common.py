"""What the experiments share: their command line, figures and tables."""

import argparse
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import npica_jax as npica

SEEDS = 20


def parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the figures")
    return parser


def save(figure: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    plt.close(figure)
    print(f"Saved {path}\n")


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    print(f"{title}\n{table.to_string(float_format=lambda v: f'{v:.{digits}f}')}\n", flush=True)


def errors_by_seed(
    X: np.ndarray, labels: np.ndarray, config: npica.Config
) -> tuple[dict[str, int], npica.Result]:
    """The spread of errors over the seeds, and the fit that scores best without seeing labels."""
    m = len(np.unique(labels))
    results = [npica.fit(jax.random.key(seed), X, m, config) for seed in range(SEEDS)]
    errors = [round(len(X) * npica.error_rate(labels, npica.predict(r.state, X))) for r in results]
    sound = [i for i, r in enumerate(results) if r.status <= npica.Status.MAX_ITER]
    best = max(sound, key=lambda i: float(results[i].score))
    spread = {"min": min(errors), "median": int(np.median(errors)), "max": max(errors)}
    return {**spread, "best-scoring": errors[best]}, results[best]


def misclassified(labels: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Rows outside their cluster's commonest class."""
    commonest = pd.Series(labels).groupby(predicted).transform(lambda group: group.mode()[0])
    return labels != commonest.to_numpy()


def circle(ax: Any, points: np.ndarray) -> None:
    ax.scatter(*points.T, s=90, facecolors="none", edgecolors="black", label="misclassified")
