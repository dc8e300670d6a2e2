"""Choosing the number of components. Each criterion is the weighted mean of a term per row."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.scipy.special import entr
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Real

from .. import prediction, presets
from ..config import Config, has_rules, integer
from ..inputs import advice, placement, validation
from ..inputs.admission import admit
from ..inputs.placement import trim
from ..runtime.compiling import is_traced, on_rows, public
from ..runtime.messages import progress_bar, warn
from ..runtime.rows import Rows
from ..state import Result, State, Status
from . import diagnostics
from .fit import fit_rows, restart_count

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
_STANDARD_ERRORS = 2  # by density, a larger m must win by this many
_MANY = 6  # fits: fewer do not repay compiling with optimisation
_SHARED_PROGRAM = 2**15  # values in X: up to here, compiling outweighs all the fits


class Selection(NamedTuple):
    """What `select_n_components` found. The arrays follow the order of `candidates`."""

    n_components: int
    candidates: tuple[int, ...]
    scores: Float[np.ndarray, " k"]  # higher is better; -inf if a fit failed
    standard_errors: Float[np.ndarray, " k"]  # of each score's difference from the highest
    result: Result  # the chosen model, fitted to all rows

    @property
    def criterion(self) -> str:
        """Not a field, since programs may unpack a selection into the five above."""
        return "density"


class ClusterSelection(Selection):
    __slots__ = ()

    @property
    def criterion(self) -> str:
        return "clusters"


BY_CRITERION = {"clusters": ClusterSelection, "density": Selection}


@public
def select_n_components(
    key: PRNGKeyArray,
    X: Real[ArrayLike, "n r"],
    candidates: Iterable[int],
    config: Config = Config(),
    *,
    criterion: str = "clusters",
    n_folds: int = 5,
    n_restarts: int | None = None,
    sample_weight: Real[ArrayLike, " n"] | None = None,
    progress: bool = False,
) -> Selection:
    """Fit each candidate number of components, and choose one.

    The shapes of the result depend on the data, so this cannot be called under jit or vmap.

    Args:
        key: a JAX random key.
        X: the rows.
        candidates: the numbers of components to try.
        config: the settings. With `n_sources`, all candidates share the largest one's subspace.
        criterion: "clusters" counts groups that lie apart and have one mode each. "density" takes
            the smallest candidate whose held-out log density is within two standard errors of
            the best.
        n_folds: of the cross-validation, for "density".
        n_restarts: for each fit, as in `fit`.
        sample_weight: how many rows each counts for.
        progress: show a progress bar.

    Returns:
        The chosen `n_components`; the `candidates` with their `scores` and `standard_errors`; the
        `criterion`; and the `result` of fitting the choice to all rows. A candidate that fails
        scores -inf, with a warning that says why.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> npica.select_n_components(jax.random.key(0), X, [1, 2]).n_components
        2
    """
    validation.check_key(key)
    if is_traced(key, X, sample_weight, candidates):
        raise ValueError("select_n_components cannot run under jit or vmap: its shapes vary.")
    listed = candidates if np.iterable(candidates) else ()
    listed = listed.tolist() if hasattr(listed, "tolist") else listed
    sizes = tuple(integer("each candidate", m, 1) for m in listed)
    if not sizes:
        raise ValueError(
            f"candidates must list sizes to try, such as range(1, 6); got {candidates!r}."
        )
    if criterion not in list(BY_CRITERION):
        raise ValueError(f"criterion must be one of {list(BY_CRITERION)}, got {criterion!r}.")
    view, _ = validation.rows_to_fit(X, max(sizes), config, sample_weight, None)
    rows, config = view.rows, view.config
    weights, count = np.asarray(rows.weights), restart_count(n_restarts)
    by_density = criterion == "density"
    # Where compiling outweighs fitting, all candidates share the program of the largest.
    shared = presets.of(config).prior and not has_rules(config) and rows.X.size <= _SHARED_PROGRAM
    n_folds = integer("n_folds", n_folds, 2, int((weights > 0).sum()) if by_density else np.inf)
    folds = _folds(key, rows, n_folds) if by_density else None
    n_fits = len(sizes) * count * (n_folds if by_density else 1)
    rows = dataclasses.replace(rows, reused=n_fits >= _MANY)
    terms, failures, results = np.full((len(sizes), len(weights)), np.nan), [], {}

    def fit(m: int, rows: Rows) -> Result:
        return fit_rows(rows, key, max(sizes) if shared else m, m, config, count)

    with progress_bar(progress, len(sizes)) as report:
        report("choosing m", 0, None)
        for i, m in enumerate(sizes):
            try:
                if folds is None:
                    results[m] = fit(m, rows)
                    terms[i] = _cluster_terms(rows, results[m], m)
                else:
                    terms[i] = _held_out_terms(rows, functools.partial(fit, m), folds)
            except _FailedFit as failure:
                failures.append(f"with {m} components, {failure}")
            report("choosing m", i + 1, None)

    reasons = "; ".join(failures)
    if len(failures) == len(sizes):
        raise ValueError(
            f"Every candidate's fit failed: {reasons}. Try fewer components, or the default preset."
        )
    if failures:
        warn(f"Some candidates failed, and score -inf: {reasons}.")
    chosen, scores, errors = choice(terms, weights, sizes, criterion)
    scores -= float(view.objective(jax.numpy.zeros((), rows.X.dtype)))
    result = view.result(_without_unused(results.get(chosen) or fit(chosen, rows), chosen))
    advice.on_bandwidth(result.state)
    return BY_CRITERION[criterion](chosen, sizes, scores, errors, advice.on_rules(result))


def choice(
    terms: Float[np.ndarray, "k n"], weights: np.ndarray, sizes: tuple[int, ...], criterion: str
) -> tuple[int, Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """From each candidate's terms: the size chosen, the scores and their standard errors."""
    shares = weights / weights.sum(dtype=float)
    scores = np.where(np.isnan(terms).any(1), -np.inf, terms @ shares)
    gaps = terms - terms[scores.argmax()]
    errors = np.sqrt((gaps - (gaps @ shares)[:, None]) ** 2 @ shares / weights.sum(dtype=float))
    margins = _STANDARD_ERRORS * errors if criterion == "density" else 0
    return min(itertools.compress(sizes, scores + margins >= scores.max())), scores, errors


def _without_unused(result: Result, m: int) -> Any:
    """A `Result` of m components."""

    def cut(tree: Any) -> Any:
        return jax.tree.map(lambda a: trim(a, m) if a.ndim else a, tree)

    state = cut(dataclasses.replace(result.state, columns=cast(Any, None)))
    state = dataclasses.replace(state, columns=result.state.columns)
    return dataclasses.replace(result, state=state)


class _FailedFit(Exception):
    """Says why a candidate has no score."""


def _checked(terms: np.ndarray, result: Result, where: str = "") -> np.ndarray:
    if int(result.status) in _REASONS or not np.isfinite(terms).all():
        raise _FailedFit(where + _REASONS.get(Status(int(result.status)), "a row had no density"))
    return terms


def _cluster_terms(rows: Rows, result: Result, m: int) -> Float[np.ndarray, " n"]:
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


def _held_out_terms(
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


def _folds(key: PRNGKeyArray, rows: Rows, n_folds: int) -> Int[np.ndarray, " n"]:
    """Each row's fold, or -1 if it has no weight."""
    used = np.flatnonzero(np.asarray(rows.weights))
    # Copies of a row share a fold: one left behind in training would reward overfitting.
    comparable = np.nan_to_num(np.asarray(rows.X)[used])
    distinct = np.unique(comparable, axis=0, return_inverse=True)[1].ravel()
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    found = np.full(len(rows.X), -1)
    found[used] = rng.permutation(distinct.max() + 1)[distinct] % n_folds
    return found
