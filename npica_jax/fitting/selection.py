"""Choosing the number of components."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray, Real

from .. import presets
from ..config import Config, has_rules, integer
from ..inputs import advice, validation
from ..runtime.compiling import is_traced, public
from ..runtime.padding import trim
from ..runtime.rows import Rows
from ..runtime.warning import warn
from ..state import Result
from . import criteria
from .progress import reporter, silent
from .restarts import fit_rows, restart_count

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
    rows, _ = validation.rows_to_fit(X, max(sizes), config, sample_weight, None)
    weights, count = np.asarray(rows.weights), restart_count(n_restarts)
    by_density = criterion == "density"
    # Where compiling outweighs fitting, all candidates share the program of the largest.
    shared = presets.of(config).prior and not has_rules(config) and rows.X.size <= _SHARED_PROGRAM
    n_folds = integer("n_folds", n_folds, 2, int((weights > 0).sum()) if by_density else np.inf)
    folds = criteria.folds(key, rows, n_folds) if by_density else None
    n_fits = len(sizes) * count * (n_folds if by_density else 1)
    rows = dataclasses.replace(rows, reused=n_fits >= _MANY)
    terms, failures, results = np.full((len(sizes), len(weights)), np.nan), [], {}

    def fit(m: int, rows: Rows) -> Result:
        return fit_rows(rows, key, max(sizes) if shared else m, m, config, count, silent)

    with reporter(progress, len(sizes), traced=False) as report:
        report("choosing m", 0, None)
        for i, m in enumerate(sizes):
            try:
                if folds is None:
                    results[m] = fit(m, rows)
                    terms[i] = criteria.cluster_terms(rows, results[m], m)
                else:
                    terms[i] = criteria.held_out_terms(rows, functools.partial(fit, m), folds)
            except criteria.FailedFit as failure:
                failures.append(f"with {m} components, {failure}")
            report("choosing m", i + 1, None)

    reasons = "; ".join(failures)
    if len(failures) == len(sizes):
        raise ValueError(
            f"Every candidate's fit failed: {reasons}. Try fewer components, or the default preset."
        )
    if failures:
        warn(f"Some candidates failed, and score -inf: {reasons}.")
    shares = weights / weights.sum(dtype=float)
    scores = np.where(np.isnan(terms).any(1), -np.inf, terms @ shares)
    gaps = terms - terms[scores.argmax()]
    errors = np.sqrt((gaps - (gaps @ shares)[:, None]) ** 2 @ shares / weights.sum(dtype=float))
    enough = scores + by_density * _STANDARD_ERRORS * errors >= scores.max()
    chosen = min(itertools.compress(sizes, enough))
    result = _without_unused(results.get(chosen) or fit(chosen, rows), chosen)
    advice.on_bandwidth(result.state)
    return BY_CRITERION[criterion](chosen, sizes, scores, errors, advice.on_rule(result))


def _without_unused(result: Result, m: int) -> Any:
    """A `Result` of m components."""

    def cut(tree: Any) -> Any:
        return jax.tree.map(lambda a: trim(a, m) if a.ndim else a, tree)

    state = cut(dataclasses.replace(result.state, columns=cast(Any, None)))
    state = dataclasses.replace(state, columns=result.state.columns)
    return dataclasses.replace(result, state=state)
