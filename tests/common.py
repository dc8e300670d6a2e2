"""Data and checks that the tests share. Sharing shapes saves compiling."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from sklearn.datasets import load_iris

import npica_jax as npica

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
KEY = jax.random.key(0)
PRESETS = {"default": npica.Config, "paper": npica.Config.paper, "smoothed": npica.Config.smoothed}
IRIS, SPECIES = load_iris(return_X_y=True)
SIM = npica.simulate(0, 300, 3, 2)


def golden(name):
    """The rows, the starting memberships and the recorded outputs."""
    table = np.loadtxt(DATA / "input.csv", delimiter=",", skiprows=1)
    outputs = json.loads((DATA / f"{name}.json").read_text())
    return table[:, :3], np.eye(2)[table[:, 3].astype(int)], outputs


def steps(state, X, count, sample_weight=None):
    for _ in range(count):
        state = npica.step(state, X, sample_weight)
    return state


def noisy(labels, share, seed=0):
    """One-hot memberships with this share of the labels wrong."""
    rng, m = np.random.default_rng(seed), labels.max() + 1
    wrong = rng.random(len(labels)) < share
    return np.eye(m)[(labels + wrong * rng.integers(1, max(m, 2), len(labels))) % m]


def near(scalar, **tolerance):
    return pytest.approx(float(scalar), **tolerance)


def assert_within_rounding(found, expected, multiple):
    """Results of two float32 programs, which XLA may fuse differently on each processor.

    They may differ by this multiple of the rounding error of the largest value, or of one. That
    suits one pass over the rows. Steps and fits amplify the errors, so compare those in float64.
    """
    error = np.finfo("f4").eps * max(np.abs(np.asarray(expected)).max(), 1)
    np.testing.assert_allclose(found, expected, rtol=0, atol=multiple * error)


def pick(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def is_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def python(code, **env):
    """Run code in a new process and return what it printed."""
    done = subprocess.run(
        [sys.executable, "-uc", code + "\nimport os; os._exit(0)"],  # freeing its programs is slow
        cwd=ROOT,
        env={**os.environ, **env},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
