"""Choosing the number of components. Each criterion is the weighted mean of a term per row."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Real

from .. import prediction, presets
from ..algorithm.whitening import NO_SPREAD
from ..config import Config, changed, has_rules, integer, is_penalised
from ..default.errors import cell_variances
from ..fitting import initial
from ..fitting.fit import fit_rows, restart_count
from ..fitting.loop import run_rows
from ..inputs import advice, placement, validation
from ..inputs.placement import admit, trim
from ..inputs.transformations import clearly_helped
from ..inputs.validation import MAX_COMPONENTS
from ..inputs.view import View, new_view
from ..runtime.compiling import on_rows, public
from ..runtime.loops import is_traced
from ..runtime.messages import progress_bar, warn
from ..runtime.rows import Rows
from ..state import Result, State, Status, ended_well
from . import separation

N_FOLDS = 5
_STANDARD_ERRORS = 2  # by density, a larger m must win by this many
_MANY = 6  # with fewer fits, it does not pay to compile with optimisation
# With up to this many values in X, compiling takes longer than all the fits.
_SHARED_PROGRAM = 2**15
EMPTIED = "a component emptied"
_REASONS = {
    Status.EMPTY_COMPONENT: EMPTIED,
    Status.SINGULAR: "a covariance went singular",
    Status.INVALID_INPUT: "the other folds test too few rows, or no value of some column",
}
# Cutting a flat or skewed cluster in two can gain as much as the entropy of the memberships at the
# cut, so that entropy is subtracted twice.
_ENTROPY = 2
# As in AIC, each parameter costs a nat. A source's density counts for this many.
_PER_DENSITY = 6
# A component with separate modes fits as well as one component for each mode, so its deepest valley
# is subtracted this many times.
_VALLEY = 2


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
        criterion: "clusters" counts groups that lie apart and have one mode each. It counts on
            transformed columns if that clearly helps, though the result has only `config`'s own
            transformation. "density" takes the smallest candidate whose held-out log density is
            within two standard errors of the best.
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
) -> tuple[Selection, Any, View]:
    """`select_n_components`, the choice's restarts as in `Fitted`, and the checked input."""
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
    by_density = criterion == "density"
    judged = view if by_density else _on_suitable_scales(view)
    rows, config = judged.rows, view.config
    weights, count = np.asarray(rows.weights), restart_count(n_restarts)
    # Where compiling outweighs fitting, all candidates share the program of the largest. Only a
    # penalty keeps the unused components well defined.
    shared = is_penalised(config) and not has_rules(config)
    shared &= rows.X.size <= _SHARED_PROGRAM
    n_folds = integer("n_folds", n_folds, 2, int((weights > 0).sum()) if by_density else np.inf)
    folds = _assign_folds(key, rows, n_folds) if by_density else None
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
                fits[m] = _scored(rows, fit(m, rows), m)
            else:
                fits[m] = _held_out(rows, functools.partial(fit, m), folds)
            report("choosing m", i + 1, None)
    if folds is None:
        fits = _reviewed(rows, fits, capacity)

    failures = {m: each.failure for m, each in fits.items()}
    if all(failures.values()):
        raise ValueError(
            f"Every candidate's fit failed: {_reasons(failures, sizes)}. Try fewer components, "
            "or the default preset."
        )
    terms = np.stack([fits[m].terms for m in sizes])
    chosen, scores, errors = choice(terms, weights, sizes, criterion)
    advise(failures, chosen)
    scores -= float(judged.objective(jax.numpy.zeros((), rows.X.dtype)))
    known = fits[chosen].result if judged is view else None
    result = known or fit(chosen, dataclasses.replace(view.rows, reused=rows.reused))
    result = view.result(_without_unused(result, chosen))
    advice.on_bandwidth(result.state, view.given)
    found = BY_CRITERION[criterion](chosen, sizes, scores, errors, advice.on_rules(result))
    return found, _without_unused(restarts[chosen], chosen) if count > 1 else None, view


def _on_suitable_scales(view: View) -> View:
    """The view in which to count clusters. A long tail would be counted as one, so it is removed.

    A bandwidth, blocks and a subspace all belong to the columns' own units, so those stay as given.
    """
    config = view.given
    own = config.transformation, config.bandwidth, config.blocks, view.subspace
    if any(part is not None for part in own) or not clearly_helped(view.rows).any():
        return view
    return new_view(view.rows, changed(config, transformation="auto"), view.rows.X.shape[1])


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


# One candidate: its fit, a term for each row, and why it failed if it did.


class Candidate(NamedTuple):
    terms: Float[np.ndarray, " n"]  # the score is their weighted mean; NaN if the fit failed
    result: Any  # the fit to all rows, if there is one yet
    failure: str = ""

    def failed(self, failure: str) -> "Candidate":
        return Candidate(self.terms * np.nan, None, failure)


def _checked(terms: Float[np.ndarray, " n"], result: Result) -> Candidate:
    found, status = Candidate(terms, result), Status(int(result.status))
    if status in _REASONS or not np.isfinite(terms).all():
        return found.failed(_REASONS.get(status, "a row had no density"))
    return found


def _without_unused(result: Any, m: int) -> Any:
    """A `Result`, or a batch of them, with only the first m components."""

    def cut(tree: Any) -> Any:
        return jax.tree.map(lambda a: trim(a, m, axis=np.ndim(result.score)), tree)

    state, solver = result.state, result.state.solver
    names = "weights", "means", "unmixing", "bandwidths", "densities"
    solver = solver._replace(step_size=cut(solver.step_size), penalty=cut(solver.penalty))
    state = dataclasses.replace(state, solver=solver, **{k: cut(getattr(state, k)) for k in names})
    return dataclasses.replace(result, state=state)


def _held_out(rows: Rows, fit: Callable[[Rows], Result], folds: Int[np.ndarray, " n"]) -> Candidate:
    """Cross-validate. Each row's term is its log density under the fit to the other folds."""
    weights, terms = np.asarray(rows.weights), np.zeros(len(folds))
    for fold in range(folds.max() + 1):
        # Zero weights leave the shapes alone, so the folds share their programs.
        kept = rows.reweighted(placement.place(weights * (folds != fold), rows.X))
        result, test = fit(admit(kept, 1, weighted=True, needed=2)), folds == fold
        terms[test] = np.asarray(prediction.row_log_densities(rows, result.state))[test]
        found = _checked(terms, result)
        if found.failure:
            return found.failed(f"in fold {fold + 1}, {found.failure}")
    return Candidate(terms, None)


def _assign_folds(key: PRNGKeyArray, rows: Rows, n_folds: int) -> Int[np.ndarray, " n"]:
    """Each row's fold, or -1 if it has no weight."""
    used = np.flatnonzero(np.asarray(rows.weights))
    # Copies of a row share a fold: one left behind in training would reward overfitting.
    comparable = np.nan_to_num(np.asarray(rows.X)[used])
    distinct = np.unique(comparable, axis=0, return_inverse=True)[1].ravel()
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    found = np.full(len(rows.X), -1)
    found[used] = rng.permutation(distinct.max() + 1)[distinct] % n_folds
    return found


# The cluster score: a fit's own score, less penalties for overlap, parameters and extra modes.


def _scored(rows: Rows, result: Result, m: int) -> Candidate:
    """Score a fit, of whose components the first m are in use."""
    if not ended_well(result.status):
        return _checked(np.zeros(len(rows.X)), result)
    used = _without_unused(result, m).state
    weights, r = np.asarray(rows.weights, float), np.asarray(used.columns.active).sum()
    logs, entropies = (np.where(weights > 0, a, 0) for a in _logs_and_entropies(rows, result.state))
    # Parameters are penalised because a cut may fit noise. A cut between groups that are plainly
    # apart does not, so it is free.
    counted = m - separation.groups(result.state, m).max()
    parameters = counted * (r * (r + 3) / 2 + _PER_DENSITY * (r + 1))
    valleys = np.maximum(separation.valleys(used).max(1) - separation.DEEP_VALLEY, 0).sum()
    level = float(result.score) - parameters / float(used.n_rows) - _VALLEY * valleys
    return _checked(level + logs - np.average(logs, weights=weights) - _ENTROPY * entropies, result)


def _reviewed(
    rows: Rows, fits: dict[int, Candidate], capacity: dict[int, int]
) -> dict[int, Candidate]:
    """Improve the candidates in the light of one another.

    A fit may miss a rare cluster that a fit with more components finds. It is then run again from
    the groups of that larger fit. A component of only a row or two is no cluster, so a larger
    candidate that has one counts as failed. `capacity` gives each fit's number of components,
    including unused ones.
    """
    states = {m: c.result.state for m, c in fits.items() if not c.failure}
    groups, found = {m: separation.groups(state, m) for m, state in states.items()}, dict(fits)
    for m, state in states.items():
        if m > min(states) and (separation.sizes(state)[:m] < NO_SPREAD).any():
            found[m] = fits[m].failed(EMPTIED)
    for k, old in found.items():
        m = min((m for m in groups if groups[m].max() + 1 == k), default=k)
        if 1 < k < m:
            new = _scored(
                rows, _merged(rows, fits[m].result.state, np.eye(capacity[k])[groups[m]]), k
            )
            if old.failure or np.asarray(rows.weights) @ (new.terms - old.terms) > 0:
                found[k] = new
    return found


def _merged(rows: Rows, state: State, into: Float[np.ndarray, "used capacity"]) -> Result:
    """A run from the state's responsibilities, summed `into` fewer components."""
    p = np.nan_to_num(prediction.row_responsibilities(rows, state))[:, : len(into)] @ into
    p, used = placement.place(p, rows.X), int(into.any(0).sum())
    stats = initial.described(rows, state.config)
    return run_rows(rows, initial.begin(rows, p, stats, used, True, state.config), p)


@on_rows(row_axis=0)
def _logs_and_entropies(rows: Rows, state: State) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Each row's log density and entropy of memberships, allowing for its cells' errors.

    Both are averaged over the row moved by its errors in one direction and in the opposite one.
    Components that sit on neighbouring rounded values overlap only between those values.
    """
    tables = presets.of(state.config).memberships(state)
    signs = jax.random.rademacher(jax.random.key(0), rows.X.shape, "i4").astype(rows.X.dtype)
    scale, rounding, _ = state.columns
    variances = cell_variances(rows.X.T, state).T
    errors = signs * jnp.hypot(rounding[None], scale[None] * jnp.sqrt(variances))

    def at(X: Float[Array, "n r"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        p, logs = prediction.evaluate(rows.with_values(X), state, tables)
        return logs, entr(p).sum(0)

    logs, entropies = jax.lax.map(at, jnp.stack([rows.X - errors, rows.X + errors]))
    return logs.mean(0), entropies.mean(0)
