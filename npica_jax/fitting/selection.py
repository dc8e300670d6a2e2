"""Choosing the number of components by cross-validation."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray, Real

from .. import prediction, presets
from ..config import Config, has_rules, integer
from ..inputs import advice, arrays, placement, validation
from ..inputs.admission import admit
from ..runtime.compiling import is_traced, public
from ..runtime.padding import trim
from ..runtime.warning import warn
from ..state import Result, Status
from .progress import reporter, silent
from .restarts import fit_rows, restart_count

_STANDARD_ERRORS = 2  # a larger m must win by this many
_SHARED_PROGRAM = 2**15  # values in X: up to here, compiling outweighs all the fits


class Selection(NamedTuple):
    """What `select_n_components` found. The arrays follow the order of `candidates`."""

    n_components: int
    candidates: tuple[int, ...]
    scores: Float[np.ndarray, " k"]  # mean held-out log density; -inf if a fit failed
    standard_errors: Float[np.ndarray, " k"]  # of each score's difference from the highest
    result: Result  # the chosen model, fitted to all rows


@public
def select_n_components(
    key: PRNGKeyArray,
    X: Real[ArrayLike, "n r"],
    candidates: Iterable[int],
    config: Config = Config(),
    *,
    n_folds: int = 5,
    n_restarts: int | None = None,
    sample_weight: Real[ArrayLike, " n"] | None = None,
    progress: bool = False,
) -> Selection:
    """The smallest candidate whose held-out log density is within two standard errors of the best.

    The shapes of the result depend on the data, so this cannot be called under jit or vmap.

    Args:
        key: a JAX random key.
        X: the rows.
        candidates: the numbers of components to try.
        config: the settings.
        n_folds: of the cross-validation.
        n_restarts, sample_weight, progress: as in `fit`.

    Returns:
        The chosen `n_components`; the `candidates` with their `scores` and `standard_errors`; and
        the `result` of fitting the choice to all rows. A candidate that fails scores -inf, with a
        warning that says why.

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
    table = arrays.table(X)
    X = table.values
    rows, _ = validation.rows_to_fit(table, max(sizes), config, sample_weight, None)
    weights = np.asarray(rows.weights)[: len(X)]
    used = np.flatnonzero(weights)
    n_folds = integer("n_folds", n_folds, 2, len(used))
    # Copies of a row share a fold: one left behind in training would reward overfitting.
    comparable = np.nan_to_num(np.asarray(rows.X)[used])
    distinct = np.unique(comparable, axis=0, return_inverse=True)[1].ravel()
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))  # JAX's would compile
    folds = np.full(len(weights), -1)
    folds[used] = rng.permutation(distinct.max() + 1)[distinct] % n_folds

    count = restart_count(n_restarts)
    # Where compiling outweighs fitting, all candidates share the program of the largest.
    shared = presets.of(config).prior and not has_rules(config) and rows.X.size <= _SHARED_PROGRAM

    def fitted(m: int, kept: np.ndarray) -> Result:
        """Zero weights leave the shapes alone, so the folds share their programs too."""
        placed = placement.place(weights * kept, rows.X)
        some = dataclasses.replace(rows, weights=placed, reused=True)
        some = admit(some, 1, weighted=True, needed=2)
        return fit_rows(some, key, max(sizes) if shared else m, m, config, count, silent)

    held_out, failures = np.zeros((len(sizes), len(weights))), {}
    with reporter(progress, len(sizes) * n_folds, traced=False) as report:
        report("choosing m", 0, None)
        for done, (i, fold) in enumerate(itertools.product(range(len(sizes)), range(n_folds))):
            if i not in failures:
                result = fitted(sizes[i], folds != fold)
                logs = np.asarray(prediction.row_log_densities(rows, result.state))[: len(X)]
                held_out[i, folds == fold] = logs[folds == fold]
                if reason := _failure(result, logs[folds == fold]):
                    failures[i] = f"with {sizes[i]} components, in fold {fold + 1}, {reason}"
                    held_out[i] = np.nan
            report("choosing m", done + 1, None)

    reasons = "; ".join(failures.values())
    if len(failures) == len(sizes):
        raise ValueError(
            f"Every candidate's fit failed: {reasons}. Try fewer components, or the default preset."
        )
    if failures:
        warn(f"Some candidates failed, and score -inf: {reasons}.")
    shares = weights / weights.sum(dtype=float)
    scores = np.where(np.isnan(held_out).any(1), -np.inf, held_out @ shares)
    gaps = held_out - held_out[scores.argmax()]
    errors = np.sqrt((gaps - (gaps @ shares)[:, None]) ** 2 @ shares**2)
    chosen = min(
        m
        for m, s, e in zip(sizes, scores, errors, strict=True)
        if s + _STANDARD_ERRORS * e >= scores.max()
    )
    result = _without_unused(fitted(chosen, folds >= 0), chosen)
    advice.on_bandwidth(result.state)
    return Selection(chosen, sizes, scores, errors, result)


def _failure(result: Result, held_out: np.ndarray) -> str | None:
    reasons = {
        Status.EMPTY_COMPONENT: "a component emptied",
        Status.SINGULAR: "a covariance went singular",
        Status.INVALID_INPUT: "the other folds held too few rows, or no value of some column",
    }
    impossible = None if np.isfinite(held_out).all() else "a held-out row had no density"
    return reasons.get(Status(int(result.status)), impossible)


def _without_unused(result: Result, m: int) -> Any:
    """A `Result` of m components."""

    def cut(tree: Any) -> Any:
        return jax.tree.map(lambda a: trim(a, m) if a.ndim else a, tree)

    state = cut(dataclasses.replace(result.state, columns=cast(Any, None)))
    state = dataclasses.replace(state, columns=result.state.columns)
    return dataclasses.replace(result, state=state)
