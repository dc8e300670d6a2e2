"""Choosing the number of components. Each criterion is the weighted mean of a term per row."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Real

from .. import presets
from ..config import Config, has_rules, integer
from ..fitting.fit import fit_rows, restart_count
from ..inputs import advice, validation
from ..inputs.validation import MAX_COMPONENTS
from ..runtime.compiling import is_traced, public
from ..runtime.messages import progress_bar, warn
from ..runtime.rows import Rows
from ..state import Result
from . import cluster_score
from .candidates import EMPTIED, Candidate, assign_folds, held_out, without_unused

N_FOLDS = 5
_STANDARD_ERRORS = 2  # by density, a larger m must win by this many
_MANY = 6  # with fewer fits, it does not pay to compile with optimisation
# With up to this many values in X, compiling takes longer than all the fits.
_SHARED_PROGRAM = 2**15


class Selection(NamedTuple):
    """What `select_n_components` found. The arrays follow the order of `candidates`."""

    n_components: int
    candidates: tuple[int, ...]
    scores: Float[np.ndarray, " k"]  # higher is better; -inf if a fit failed
    standard_errors: Float[np.ndarray, " k"]  # for each score's difference from the best
    result: Result  # the chosen model, fitted to all rows

    @property
    def criterion(self) -> str:
        """The criterion. It is not a field, since programs may unpack a selection into five."""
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
    n_folds: int = N_FOLDS,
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
        scores -inf. A warning says why if it might have been chosen, and if the largest wins.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> npica.select_n_components(jax.random.key(0), X, [1, 2, 3]).n_components
        2
    """
    return select_with_restarts(
        key, X, candidates, config, criterion, n_folds, n_restarts, sample_weight, progress
    )[0]


@public
def select_with_restarts(
    key: PRNGKeyArray,
    X: Any,
    candidates: Any,
    config: Config,
    criterion: str,
    n_folds: int,
    n_restarts: int | None,
    sample_weight: Any,
    progress: bool,
) -> tuple[Selection, Any]:
    """`select_n_components`, and the chosen candidate's restarts as `Fitted` holds them."""
    validation.check_key(key)
    if is_traced(key, X, sample_weight, candidates, config):
        raise ValueError("select_n_components cannot run under jit or vmap: its shapes vary.")
    listed = candidates if np.iterable(candidates) else ()
    listed = itertools.islice(
        np.asarray(listed) if isinstance(listed, Array) else listed, MAX_COMPONENTS + 1
    )
    sizes = tuple(integer("each candidate", m, 1, MAX_COMPONENTS) for m in listed)
    if len(sizes) > MAX_COMPONENTS:
        raise ValueError(f"There are over {MAX_COMPONENTS} candidates, so some are repeated.")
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
    shared = presets.of(config).prior.allows_empty and not has_rules(config)
    shared &= rows.X.size <= _SHARED_PROGRAM
    n_folds = integer("n_folds", n_folds, 2, int((weights > 0).sum()) if by_density else np.inf)
    folds = assign_folds(key, rows, n_folds) if by_density else None
    n_fits = len(sizes) * count * (n_folds if by_density else 1)
    rows = dataclasses.replace(rows, reused=n_fits >= _MANY)
    capacity = {m: max(sizes) if shared else m for m in sizes}
    fits: dict[int, Candidate] = {}
    restarts = {}  # of each candidate's latest fit

    def fit(m: int, rows: Rows) -> Result:
        result, restarts[m] = fit_rows(rows, key, config, capacity[m], m, count)
        return result

    with progress_bar(progress, len(sizes)) as report:
        report("choosing m", 0, None)
        for i, m in enumerate(sizes):
            if folds is None:
                fits[m] = cluster_score.scored(rows, fit(m, rows), m)
            else:
                fits[m] = held_out(rows, functools.partial(fit, m), folds)
            report("choosing m", i + 1, None)
    if folds is None:
        fits = cluster_score.reviewed(rows, fits, capacity)

    failures = {m: each.failure for m, each in fits.items()}
    if all(failures.values()):
        raise ValueError(
            f"Every candidate's fit failed: {_reasons(failures, sizes)}. Try fewer components, "
            "or the default preset."
        )
    terms = np.stack([fits[m].terms for m in sizes])
    chosen, scores, errors = choice(terms, weights, sizes, criterion)
    advise(failures, chosen)
    scores -= float(view.objective(jax.numpy.zeros((), rows.X.dtype)))
    result = view.result(without_unused(fits[chosen].result or fit(chosen, rows), chosen))
    advice.on_bandwidth(result.state, view.given)
    found = BY_CRITERION[criterion](chosen, sizes, scores, errors, advice.on_rules(result))
    return found, without_unused(restarts[chosen], chosen) if count > 1 else None


def choice(
    terms: Float[np.ndarray, "k n"], weights: np.ndarray, sizes: tuple[int, ...], criterion: str
) -> tuple[int, Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """The chosen m, the scores and their standard errors, from each candidate's terms."""
    shares = weights / weights.sum(dtype=float)
    scores = np.where(np.isnan(terms).any(1), -np.inf, terms @ shares)
    differences = terms - terms[scores.argmax()]
    errors = np.sqrt(
        (differences - (differences @ shares)[:, None]) ** 2 @ shares / weights.sum(dtype=float)
    )
    margins = _STANDARD_ERRORS * errors if criterion == "density" else 0
    return min(itertools.compress(sizes, scores + margins >= scores.max())), scores, errors


def tied(selection: Selection) -> tuple[int, ...]:
    """The candidates whose cluster scores are within two standard errors of the best.

    Held-out densities are expected to tie from the choice upward, so they report nothing.
    """
    _, candidates, scores, errors, _ = selection
    close = scores + _STANDARD_ERRORS * errors >= scores.max()
    by_clusters = selection.criterion == "clusters"
    return tuple(sorted(itertools.compress(candidates, close))) if by_clusters else ()


def advise(failures: dict[int, str], chosen: int) -> None:
    """Warn if another m might have won. `failures` gives each candidate's cause of failure, or "".

    A failure cannot matter if a candidate between it and the chosen m was fitted and lost. Nor does
    it matter if a larger candidate emptied a component, since the rows had no use for that one.
    """
    fitted = [m for m, cause in failures.items() if not cause]
    low = max((m for m in fitted if m < chosen), default=0)
    high = min((m for m in fitted if m > chosen), default=np.inf)
    unknown = [
        m
        for m, cause in failures.items()
        if low < m < chosen or (chosen < m < high and not cause.endswith(EMPTIED))
    ]
    if unknown:
        warn(f"Some candidates failed, and might have won: {_reasons(failures, unknown)}.")
    if min(failures) < chosen == max(failures):
        warn(f"The largest candidate, {chosen}, was chosen, so try larger ones too.")


def _reasons(failures: dict[int, str], which: Iterable[int]) -> str:
    return "; ".join(f"with {m} components, {failures[m]}" for m in which)
