"""Choosing the number of components."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray, Real

from .. import prediction, presets
from ..config import Config, has_rules, integer
from ..inputs import advice, placement, validation
from ..inputs.admission import admit
from ..runtime.compiling import is_traced, public
from ..runtime.padding import trim
from ..runtime.warning import warn
from ..state import Result, Status
from . import criteria
from .progress import reporter, silent
from .restarts import fit_rows, restart_count

_STANDARD_ERRORS = 2  # by density, a larger m must win by this many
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
        config: the settings.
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
    if is_traced(key, X, sample_weight):
        raise ValueError("select_n_components cannot run under jit or vmap: its shapes vary.")
    listed = candidates if isinstance(candidates, Iterable) else ()
    sizes = tuple(integer("each candidate", m, 1) for m in np.asarray(list(listed), object))
    if not sizes:
        raise ValueError(
            f"candidates must list sizes to try, such as range(1, 6); got {candidates!r}."
        )
    if criterion not in list(BY_CRITERION):
        raise ValueError(f"criterion must be one of {list(BY_CRITERION)}, got {criterion!r}.")
    rows, _ = validation.rows_to_fit(X, max(sizes), config, sample_weight, None)
    weights, n_folds = np.asarray(rows.weights), integer("n_folds", n_folds, 2)
    count = restart_count(n_restarts)
    # Where compiling outweighs fitting, all candidates share the program of the largest.
    shared = presets.of(config).prior and not has_rules(config) and rows.X.size <= _SHARED_PROGRAM

    @functools.cache
    def fitted(m: int, fold: int | None) -> Result:
        """Without a fold. Zero weights leave the shapes alone, so the folds share programs too."""
        some = dataclasses.replace(rows, reused=True)
        if fold is not None:
            kept = some.reweighted(placement.place(weights * (folds != fold), rows.X))
            some = admit(kept, 1, weighted=True, needed=2)
        return fit_rows(some, key, max(sizes) if shared else m, m, config, count, silent)

    by_density = criterion == "density"
    folds = criteria.folds(key, rows, n_folds) if by_density else np.zeros(len(weights), int)
    fits = list(itertools.product(range(len(sizes)), range(n_folds) if by_density else [None]))
    terms, failures = np.zeros((len(sizes), len(weights))), {}
    with reporter(progress, len(fits), traced=False) as report:
        report("choosing m", 0, None)
        for done, (i, fold) in enumerate(fits):
            if i not in failures:
                result, scored = fitted(sizes[i], fold), folds == (fold or 0)
                if by_density:
                    found = np.asarray(prediction.row_log_densities(rows, result.state))
                else:
                    found = criteria.cluster_terms(rows, result, sizes[i])
                terms[i, scored] = found[scored]
                if reason := _failure(result, found[scored]):
                    where = "" if fold is None else f" in fold {fold + 1},"
                    failures[i] = f"with {sizes[i]} components,{where} {reason}"
                    terms[i] = np.nan
            report("choosing m", done + 1, None)

    reasons = "; ".join(failures.values())
    if len(failures) == len(sizes):
        raise ValueError(
            f"Every candidate's fit failed: {reasons}. Try fewer components, or the default preset."
        )
    if failures:
        warn(f"Some candidates failed, and score -inf: {reasons}.")
    shares = weights / weights.sum(dtype=float)
    scores = np.where(np.isnan(terms).any(1), -np.inf, terms @ shares)
    gaps = terms - terms[scores.argmax()]
    errors = np.sqrt((gaps - (gaps @ shares)[:, None]) ** 2 @ shares**2)
    enough = scores + by_density * _STANDARD_ERRORS * errors >= scores.max()
    chosen = min(itertools.compress(sizes, enough))
    result = _without_unused(fitted(chosen, None), chosen)
    advice.on_bandwidth(result.state)
    return BY_CRITERION[criterion](chosen, sizes, scores, errors, result)


def _failure(result: Result, terms: np.ndarray) -> str | None:
    reasons = {
        Status.EMPTY_COMPONENT: "a component emptied",
        Status.SINGULAR: "a covariance went singular",
        Status.INVALID_INPUT: "the other folds held too few rows, or no value of some column",
    }
    impossible = None if np.isfinite(terms).all() else "a row had no density"
    return reasons.get(Status(int(result.status)), impossible)


def _without_unused(result: Result, m: int) -> Any:
    """A `Result` of m components."""

    def cut(tree: Any) -> Any:
        return jax.tree.map(lambda a: trim(a, m) if a.ndim else a, tree)

    state = cut(dataclasses.replace(result.state, columns=cast(Any, None)))
    state = dataclasses.replace(state, columns=result.state.columns)
    return dataclasses.replace(result, state=state)
