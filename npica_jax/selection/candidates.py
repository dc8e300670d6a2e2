"""One candidate number of components: its fit, a term for each row, and why it failed if it did."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from .. import prediction
from ..inputs import placement
from ..inputs.admission import admit
from ..inputs.placement import trim
from ..runtime.rows import Rows
from ..state import Result, Status

EMPTIED = "a component emptied"
_REASONS = {
    Status.EMPTY_COMPONENT: EMPTIED,
    Status.SINGULAR: "a covariance went singular",
    Status.INVALID_INPUT: "the other folds test too few rows, or no value of some column",
}


class Candidate(NamedTuple):
    terms: Float[np.ndarray, " n"]  # the score is their weighted mean; NaN if the fit failed
    result: Any  # the fit to all rows, if there is one yet
    failure: str = ""

    def failed(self, failure: str) -> "Candidate":
        return Candidate(self.terms * np.nan, None, failure)


def checked(terms: Float[np.ndarray, " n"], result: Result) -> Candidate:
    found, status = Candidate(terms, result), Status(int(result.status))
    if status in _REASONS or not np.isfinite(terms).all():
        return found.failed(_REASONS.get(status, "a row had no density"))
    return found


def without_unused(result: Any, m: int) -> Any:
    """A `Result`, or a batch of them, with only the first m components."""

    def cut(tree: Any) -> Any:
        return jax.tree.map(lambda a: trim(a, m, axis=np.ndim(result.score)), tree)

    state, solver = result.state, result.state.solver
    names = "weights", "means", "unmixing", "bandwidths", "densities"
    solver = solver._replace(step_size=cut(solver.step_size), penalty=cut(solver.penalty))
    state = dataclasses.replace(state, solver=solver, **{k: cut(getattr(state, k)) for k in names})
    return dataclasses.replace(result, state=state)


def held_out(rows: Rows, fit: Callable[[Rows], Result], folds: Int[np.ndarray, " n"]) -> Candidate:
    """Cross-validate. Each row's term is its log density under the fit to the other folds."""
    weights, terms = np.asarray(rows.weights), np.zeros(len(folds))
    for fold in range(folds.max() + 1):
        # Zero weights leave the shapes alone, so the folds share their programs.
        kept = rows.reweighted(placement.place(weights * (folds != fold), rows.X))
        result, test = fit(admit(kept, 1, weighted=True, needed=2)), folds == fold
        terms[test] = np.asarray(prediction.row_log_densities(rows, result.state))[test]
        found = checked(terms, result)
        if found.failure:
            return found.failed(f"in fold {fold + 1}, {found.failure}")
    return Candidate(terms, None)


def assign_folds(key: PRNGKeyArray, rows: Rows, n_folds: int) -> Int[np.ndarray, " n"]:
    """Each row's fold, or -1 if it has no weight."""
    used = np.flatnonzero(np.asarray(rows.weights))
    # Copies of a row share a fold: one left behind in training would reward overfitting.
    comparable = np.nan_to_num(np.asarray(rows.X)[used])
    distinct = np.unique(comparable, axis=0, return_inverse=True)[1].ravel()
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    found = np.full(len(rows.X), -1)
    found[used] = rng.permutation(distinct.max() + 1)[distinct] % n_folds
    return found
