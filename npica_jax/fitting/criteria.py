"""The two criteria for the number of components. Each is the weighted mean of a term per row."""

from collections.abc import Callable

import jax
import numpy as np
from jax.scipy.special import entr
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import diagnostics, prediction, presets
from ..inputs import placement
from ..inputs.admission import admit
from ..runtime.compiling import on_rows
from ..runtime.rows import Rows
from ..state import Result, State, Status

# Cutting a flat or skewed cluster in two can gain as much as the entropy at the cut, so that is
# charged twice over.
_ENTROPY = 2
# As in AIC, each parameter costs a nat. A source's density counts for this many.
_PER_DENSITY = 6
# A component with separate modes fits as well as one for each, so it pays for its deepest valley.
_VALLEY = 2
_REASONS = {
    Status.EMPTY_COMPONENT: "a component emptied",
    Status.SINGULAR: "a covariance went singular",
    Status.INVALID_INPUT: "the other folds held too few rows, or no value of some column",
}


class FailedFit(Exception):
    """Says why a candidate has no score."""


def _checked(terms: np.ndarray, result: Result, where: str = "") -> np.ndarray:
    if int(result.status) in _REASONS or not np.isfinite(terms).all():
        raise FailedFit(where + _REASONS.get(Status(int(result.status)), "a row had no density"))
    return terms


def cluster_terms(rows: Rows, result: Result, m: int) -> Float[np.ndarray, " n"]:
    """Terms whose weighted mean is the fit's score, less the charges above."""
    state, weights = result.state, np.asarray(rows.weights, float)
    logs, entropies = (np.where(weights > 0, a, 0) for a in _logs_and_entropies(rows, state))
    r = np.asarray(state.columns.active).sum()
    parameters = m * (r * (r + 3) / 2 + _PER_DENSITY * (r + 1))
    deepest = diagnostics.valleys(state)[:m].max(1)
    charge = _VALLEY * np.maximum(deepest - diagnostics.DEEP_VALLEY, 0).sum()
    level = float(result.score) - parameters / float(state.n_rows) - charge
    return _checked(level + logs - np.average(logs, weights=weights) - _ENTROPY * entropies, result)


@on_rows(row_axis=0)
def _logs_and_entropies(rows: Rows, state: State) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    p, logs = prediction.evaluate(rows, state, presets.of(state.config).predictive(state))
    return logs, entr(p).sum(0)


def held_out_terms(
    rows: Rows, fit: Callable[[Rows], Result], folds: Int[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Each row's log density under the fit to the other folds."""
    weights, terms = np.asarray(rows.weights), np.zeros(len(folds))
    for fold in range(folds.max() + 1):
        # Zero weights leave the shapes alone, so the folds share their programs.
        kept = rows.reweighted(placement.place(weights * (folds != fold), rows.X))
        result = fit(admit(kept, 1, weighted=True, needed=2))
        found = np.asarray(prediction.row_log_densities(rows, result.state))
        terms[folds == fold] = _checked(found[folds == fold], result, f"in fold {fold + 1}, ")
    return terms


def folds(key: PRNGKeyArray, rows: Rows, n_folds: int) -> Int[np.ndarray, " n"]:
    """Each row's fold, or -1 if it has no weight."""
    used = np.flatnonzero(np.asarray(rows.weights))
    # Copies of a row share a fold: one left behind in training would reward overfitting.
    comparable = np.nan_to_num(np.asarray(rows.X)[used])
    distinct = np.unique(comparable, axis=0, return_inverse=True)[1].ravel()
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))  # JAX's would compile
    found = np.full(len(rows.X), -1)
    found[used] = rng.permutation(distinct.max() + 1)[distinct] % n_folds
    return found
