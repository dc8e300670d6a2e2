"""Seconds per iteration of the other implementations. Each returns NaN if it is not installed."""

import contextlib
import importlib
import multiprocessing
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import numpy as np


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median wall time. `work` must block until its result is ready."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


@contextlib.contextmanager
def commit(name: str | None) -> Iterator[Callable[..., Any]]:
    """An `in_new_process` that imports the library as it was at this commit."""

    def run(function: Callable[..., Any], *args: Any) -> Any:
        with mock.patch.object(sys, "path", [folder, *sys.path]):  # new processes inherit it
            return in_new_process(function, *args)

    with tempfile.TemporaryDirectory() as folder:
        if name:
            files = subprocess.check_output(["git", "archive", name, "npica_jax"])
            subprocess.run(["tar", "-xC", folder], input=files, check=True)
        yield run


def _per_iteration(fit: Callable[[int], Any], extra: int, repeats: int) -> float:
    """The difference between a long and a short fit, which cancels their set-up."""
    return (seconds(lambda: fit(1 + extra), repeats) - seconds(lambda: fit(1), repeats)) / extra


def gaussian_mixture(X: np.ndarray, m: int) -> float:
    from sklearn.mixture import GaussianMixture

    model = GaussianMixture(m, warm_start=True, tol=0, max_iter=5, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        model.fit(X)
        return _per_iteration(lambda count: model.set_params(max_iter=count).fit(X), 8, 3)


def in_r(script: str, X: np.ndarray, limit: float | None = None) -> np.ndarray:
    """The numbers that a script prints, given the matrix X.

    There are none if R is absent, fails, or takes over `limit` seconds.
    """
    if not shutil.which("Rscript"):
        return np.empty(0)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/X.txt", X)
        code = f"X <- as.matrix(read.table('X.txt')); set.seed(0); {script}"
        try:
            done = subprocess.run(
                ["Rscript", "-e", code], cwd=folder, capture_output=True, text=True, timeout=limit
            )
        except subprocess.TimeoutExpired:
            return np.empty(0)
    return np.array(done.stdout.split() if done.returncode == 0 else [], float)


def npem(X: np.ndarray, m: int) -> float:
    """mixtools' npEM, which has no ICA step and works in float64."""
    script = f"""library(mixtools)
        fit <- function(k) system.time(npEM(X, {m}, eps = 0, maxiter = k, verb = FALSE))[[3]]
        cat((fit(4) - fit(1)) / 3)"""
    return next(iter(in_r(script, X)), np.nan)


def npem_fit(
    X: np.ndarray, centres: np.ndarray, bandwidth: float, n_steps: int
) -> tuple[float, Any]:
    """The seconds that npEM takes from k-means at these centres, and its last posteriors."""
    listed = ", ".join(map(str, centres.ravel().tolist()))
    script = f"""library(mixtools)
        mu <- kmeans(X, matrix(c({listed}), {len(centres)}, byrow = TRUE), 300, 1, "Lloyd")$centers
        time <- system.time(fit <- npEM(X, mu, bw = {bandwidth}, eps = 0, maxiter = {n_steps},
            verb = FALSE))
        cat(time[[3]], t(fit$posteriors))"""
    found = in_r(script, X)
    return (found[0], found[1:].reshape(len(X), -1)) if len(found) else (np.nan, np.nan)


def transcription(X: np.ndarray, labels: np.ndarray) -> float:
    """The tests' quadratic NumPy oracle, in float64."""
    oracle = importlib.import_module("tests.reference")
    fitted = oracle.update(X, np.eye(labels.max() + 1)[labels])
    return seconds(lambda: oracle.update(X, oracle.memberships(fitted, X), fitted))
