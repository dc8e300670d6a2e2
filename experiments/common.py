"""What the experiments share: their command line, figures and tables."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from tqdm import tqdm

import npica_jax as npica

if TYPE_CHECKING:
    from .datasets import Labelled

STUDY_SEEDS = 20
T = TypeVar("T")


def parser(description: str | None, study: bool = False) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the figures")
    if study:
        parser.add_argument(
            "--study",
            dest="seeds",
            action="store_const",
            const=STUDY_SEEDS,
            default=1,
            help=f"fit with {STUDY_SEEDS} seeds, not one",
        )
    return parser


def groups(
    parser: argparse.ArgumentParser,
    default: list[str],
    most_rows: int | None = None,
    allow_nan: bool = False,
) -> tuple[argparse.Namespace, dict[str, list["Labelled"]]]:
    """Parse the command line, and load the groups of data sets that it names."""
    from . import counting, datasets, simulations  # slow to import

    built_in: dict[str, Any] = {
        "held_out": datasets.held_out,
        "ica": simulations.ica_sets,
        "ica_held_out": lambda: simulations.ica_sets(7000),
        "overlapping": lambda: list(simulations.ica_sets())[::2],
        "overlapping_2": lambda: simulations.overlapping_sets(2),
        "overlapping_4": lambda: simulations.overlapping_sets(4),
        "overlapping_three": lambda: simulations.overlapping_sets(4, 3),
        "gaussian": simulations.gaussian_sets,
        "separated": simulations.separated_sets,
        **counting.GROUPS,
    }
    kinds = f"folders of CSV files with a column 'label', or any of {', '.join(built_in)}"
    parser.add_argument("groups", nargs="*", default=default, help=kinds)
    parser.add_argument(
        "--rows", type=int, default=most_rows, help="draw at most this many of each"
    )
    args = parser.parse_args()
    try:
        return args, {
            name: [
                data.sampled(args.rows)
                for data in (
                    built_in[name]() if name in built_in else datasets.folder(Path(name), allow_nan)
                )
            ]
            for name in args.groups
        }
    except ValueError as error:
        parser.error(str(error))


def leads(table: pd.DataFrame, first: str) -> pd.DataFrame:
    """The columns' means, and how far the column `first` is above each, paired by row."""
    lead = table.drop(columns=first).rsub(table[first], axis=0)
    rows = {"sets": table.count(), "mean": table.mean(), f"{first} less it": lead.mean()}
    rows |= {"its s.e.": lead.sem(), "its median": lead.median(), "wins": (lead > 0).sum()}
    return pd.DataFrame(rows).T[table.columns]


def paired(title: str, table: pd.DataFrame, first: str) -> None:
    show(title, pd.concat([table, leads(table, first)]))


def progress(items: Iterable[T], title: str) -> Iterable[T]:
    return tqdm(items, title, leave=False, disable=None)  # only on a terminal


def save(figure: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    plt.close(figure)
    print(f"Saved {path}\n", flush=True)


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    print(f"{title}\n{table.to_string(float_format=lambda v: f'{v:.{digits}f}')}\n", flush=True)


def errors_by_seed(
    X: np.ndarray, labels: np.ndarray, config: npica.Config, seeds: int
) -> tuple[dict[str, int], npica.Result]:
    """The spread of errors over the seeds, and the fit that scores best without seeing labels."""
    m = len(np.unique(labels))
    keys = [jax.random.key(seed) for seed in range(seeds)]
    results = [
        npica.fit(key, X, m, config) for key in (progress(keys, "seeds") if seeds > 1 else keys)
    ]
    errors = [round(len(X) * npica.error_rate(labels, npica.predict(r.state, X))) for r in results]
    sound = [i for i, r in enumerate(results) if r.status <= npica.Status.MAX_ITER]
    best = max(sound, key=lambda i: float(results[i].score))
    if seeds == 1:
        return {"errors": errors[0]}, results[0]
    spread = {"min": min(errors), "median": int(np.median(errors)), "max": max(errors)}
    return {**spread, "best-scoring": errors[best]}, results[best]


def misclassified(labels: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Rows outside their cluster's commonest class."""
    commonest = pd.Series(labels).groupby(predicted).transform(lambda group: group.mode()[0])
    return labels != commonest.to_numpy()


def circle(ax: Any, points: np.ndarray) -> None:
    ax.scatter(*points.T, s=90, facecolors="none", edgecolors="black", label="misclassified")
