"""Plain ICA, with one component: how much mutual information the unmixing removes.

The measure is sum H(x_k) - sum H(s_k) + log |det W|, in bits per sample. Entropies are estimated
from the spacings of the sorted values, which no method here optimises.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.stats import differential_entropy

import npica_jax as npica
from experiments import common
from experiments.comparisons.bach_jordan import peers


def removed(X: np.ndarray, unmixing: np.ndarray) -> float:
    before, after = (differential_entropy(A, method="vasicek").sum() for A in (X, X @ unmixing.T))
    return float((before - after + np.linalg.slogdet(unmixing)[1]) / np.log(2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="a .npy file of samples by channels")
    X = np.load(parser.parse_args().file).astype(float)
    X -= X.mean(0)
    found = {"default": np.asarray(npica.fit(jax.random.key(0), X, 1).state.unmixing[0], float)}
    found |= {name: method(X) for name, method in peers().items()}
    bits = {name: removed(X, unmixing) for name, unmixing in found.items()}
    common.show("Mutual information removed", pd.DataFrame(bits, ["bits per sample"]), 2)


if __name__ == "__main__":
    main()
