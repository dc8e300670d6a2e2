"""`summary`, and the record that it returns."""

import dataclasses
import functools
import textwrap
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, Real

from .. import prediction
from ..config import preset_name
from ..fitting import ranking
from ..fitting.ranking import AGREEING
from ..inputs import frames, validation
from ..inputs.transformations import clearly_helped, formulas
from ..runtime.compiling import public
from ..state import Result, State, Status
from . import cautions, profiles
from .bootstrap import Draws, check_draws
from .cautions import Context, printable
from .independence import check_independence
from .selection import Selection, tied

COLUMNS_SHOWN, _SHORTLIST = 6, 256
_GAUSSIAN_RANGE = 1.349  # standard deviations between the quartiles
_TINY = np.finfo(float).tiny
_WIDTH = 100
_STABLE = 0.75  # a source of at least this stability can be believed
STATUS_WORDS = {
    Status.CONVERGED: "converged",
    Status.MAX_ITER: "reached max_iter before converging; raise max_iter or tol",
    Status.RUNNING: "healthy",
    Status.EMPTY_COMPONENT: "stopped because a component emptied; try fewer components",
    Status.SINGULAR: "stopped because a covariance went singular; try the default preset",
    Status.INVALID_INPUT: "stopped because of NaN, infinity, bad weights or too few rows",
}


class Intervals(NamedTuple):
    """From the bootstrap. Lower and upper limits lie along the first axis."""

    level: float
    weights: Float[np.ndarray, "2 m"]
    means: Float[np.ndarray, "2 m r"]
    source_stability: Float[np.ndarray, "m k"]
    n_replicates: int
    n_failed: int
    too_narrow: bool = False


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or read its fields. `n_iter` and `score` are None for a bare state."""

    preset: str
    status: Status
    n_iter: int | None
    score: float | None
    weights: Float[np.ndarray, " m"]
    sizes: Float[np.ndarray, " m"]  # the summed memberships of the given rows, or the fitted ones
    means: Float[np.ndarray, "m r"]
    column_names: tuple[str, ...] = ()
    intervals: Intervals | None = None
    class_names: tuple[object, ...] = ()
    _state: Any = None
    _of_rows: Any = None  # `profiles.of_rows`, if rows were given
    _context: Context = Context()
    _independence: Any = None  # what `check_independence` found in those rows
    _helped: Any = None  # which of their columns a transformation would clearly help

    @functools.cached_property
    def covariances(self) -> Float[np.ndarray, "m r r"]:
        """Of the fitted densities. They are formed only when asked for, as r may be large."""
        return profiles.covariances(self._state)

    @functools.cached_property
    def explained_variance(self) -> Float[np.ndarray, "m k"]:
        """Each source's share of its component's variance, summed over the columns."""
        explained = (profiles.loadings(self._state) ** 2).sum(1)
        return explained / profiles.variances(self._state).sum(1, keepdims=True)

    @property
    def transformations(self) -> tuple[str, ...]:
        """For each column, what the mixture sees of its value x, such as "log(x + 0.5)" or "x"."""
        return formulas(getattr(self._state, "transformation", None), self.means.shape[1])

    @functools.cached_property
    def table(self) -> dict[str, np.ndarray]:
        """An entry for each column in each component, ready for a DataFrame."""
        m, r = self.means.shape
        components = np.fromiter(self.class_names, object) if self.class_names else np.arange(m)
        statistics = self._profile(np.arange(r)).reshape(m * r, -1).T
        return {
            "component": components.repeat(r),
            "column": np.tile(np.fromiter(self._column_names(), object), m),
            **dict(zip(profiles.STATISTICS, statistics, strict=True)),
        }

    @functools.cached_property
    @public
    def cautions(self) -> tuple[str, ...]:
        """A sentence for each reason to doubt the fit, with what to do next."""
        components, labelled = self._component_names(), bool(self.class_names)
        given = self.status, components, self._column_names(), labelled, self._context
        found = tuple(cautions.of(self._state, *given))
        if self.status <= Status.RUNNING:
            found += tuple(cautions.on_scales(self._helped, self._state, self._column_names()))
        if self._independence is not None and self.status <= Status.RUNNING:
            found += tuple(cautions.on_independence(self._independence, self._state, components))
        narrow = self.intervals is not None and self.intervals.too_narrow
        return (*found, cautions.too_narrow(self._context)) if narrow else found

    def __repr__(self) -> str:
        return _text(self)

    def _component_names(self) -> list[str]:
        if self.class_names:
            return [f"class {cautions.printable(name)}" for name in self.class_names]
        return [f"component {j}" for j in range(len(self.weights))]

    def _column_names(self) -> tuple[Any, ...]:
        return self.column_names or tuple(f"x{k}" for k in range(self.means.shape[1]))

    def _n_sources(self) -> int:
        return self._state.bandwidths.shape[1]

    def _spreads(self, columns: Int[np.ndarray, " c"]) -> tuple[str, tuple[np.ndarray, ...]]:
        """The printed table's title, and its values with their lower and upper limits."""
        _, _, low, median, high = np.moveaxis(self._profile(columns), 2, 0)
        whose = "under the model" if self._of_rows is None else "of the rows in each cluster"
        return f"Median (quartiles) {whose}:", (median, low, high)

    def _profile(self, columns: Int[np.ndarray, " c"]) -> Float[np.ndarray, "m c 5"]:
        if self._of_rows is not None:
            return self._of_rows[:, columns]
        return profiles.of_model(self._state, self.means, columns)

    def _telling_columns(self) -> Int[np.ndarray, " c"]:
        """Of many columns, those whose medians differ most between clusters, for their spread."""
        columns = np.arange(self.means.shape[1])
        if len(columns) <= COLUMNS_SHOWN:
            return columns
        if self._of_rows is None:  # the model's quartiles are slow to find, so moments go first
            columns = _by_separation(self.weights, self.means, profiles.variances(self._state))[
                :_SHORTLIST
            ]
        _, _, low, median, high = np.moveaxis(self._profile(columns), 2, 0)
        variances = ((high - low) / _GAUSSIAN_RANGE) ** 2
        return columns[_by_separation(self.weights, median, variances)[:COLUMNS_SHOWN]]


def _by_separation(weights: np.ndarray, centres: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The columns, by the share of their variance that lies between clusters, the most first."""
    weights = weights[:, None] * ~np.isnan(centres)  # a cluster may hold no value of a column
    centre = np.nansum(weights * centres, 0) / np.maximum(weights.sum(0), _TINY)
    between, within = (np.nansum(weights * a, 0) for a in ((centres - centre) ** 2, variances))
    return np.argsort(-np.round(between / (between + within + _TINY), 9), kind="stable")


@public
def summary(
    fit: Any,
    draws: Draws | None = None,
    *,
    level: float = 0.9,
    X: Real[ArrayLike, "n r"] | None = None,
    sample_weight: Real[ArrayLike, " n"] | None = None,
) -> Summary:
    """Each cluster's size and its distribution in the columns, and any reasons to doubt the fit.

    Printed, it shows each cluster's median and quartiles for the six columns that part the
    clusters most.

    Args:
        fit: a result or a bare state; several results as `best` takes them, for the best one; or
            what `select_n_components` returned.
        draws: what `bootstrap` found, to show intervals.
        level: the level of those intervals.
        X: rows to describe. The printed statistics and `table` are then those of the rows that
            `predict` puts in each cluster, and `sizes` are their summed memberships. Without `X`
            they are those of the fitted densities. `weights` and `means` are always the model's.
            With `X` there is also a caution if `check_independence` rejects the model.
        sample_weight: how many rows each row of `X` counts for.

    Returns:
        An object to print. Its `table` is a dict of arrays, ready for a DataFrame, with the keys
        component, column, mean, sd, q25, median and q75. Its `explained_variance` (m, k) is each
        source's share of its component's variance in the units of X; with `n_sources` the shares
        sum to less than one. Its other fields are `weights`, `sizes`, `means`, `covariances`,
        `status`, `n_iter`, `score`, `intervals`, `cautions` and `transformations`. The last gives
        each column's formula, such as "log(x + 0.5)", or "x" for none. `table` is in the columns'
        own units, while `means`, `covariances` and `intervals` describe the transformed ones.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> print(npica.summary(npica.fit(jax.random.key(0), X, 2), X=X))
        Nonparametric ICA mixture (default preset): 2 components, 2 columns
        Status: converged
        ...
    """
    context = Context()
    if isinstance(fit, Selection):
        fit, context = fit.result, Context(candidates=fit.candidates, tied=tied(fit))
    elif isinstance(fit, list | tuple) or (isinstance(fit, Result) and np.ndim(fit.score)):
        runs = ranking.batch(fit)
        fit = ranking.best_of(cautions.typical_rows(ranking.best(runs).state), runs)
    state = fit.state if isinstance(fit, Result) else fit
    validation.check_state(state)
    weights = np.asarray(state.weights, float)
    found = Summary(
        preset=preset_name(state.config),
        status=Status(int(fit.status)),
        n_iter=int(fit.n_iter) if isinstance(fit, Result) else None,
        score=float(fit.score) if isinstance(fit, Result) else None,
        weights=weights,
        sizes=weights * float(state.n_rows),
        means=np.asarray(state.means, float),
        column_names=frames.names_of(state.names)[0],
        intervals=None if draws is None else _intervals(draws, state, level),
        _state=state,
        _context=context,
    )
    return with_rows(found, X, sample_weight)


def with_rows(
    found: Summary, X: Any, sample_weight: Any, offset: Any = None, tested: bool = True
) -> Summary:
    """The summary with the statistics of any rows. The state describes them less any `offset`."""
    if X is None and sample_weight is not None:
        raise ValueError("sample_weight weighs the rows of X, so give X too.")
    if X is None or not found.sizes.any():  # a state that was never fitted has no clusters
        return found
    table = validation.matching(found._state, X)
    shifted: Any = table if offset is None else table._replace(values=table.values - offset)
    rows, n = validation.whole_rows(found._state, shifted, sample_weight)
    p = np.asarray(prediction.predict_proba(found._state, shifted), float)
    w = np.asarray(rows.weights, float)[:n]
    statistics = profiles.of_rows(np.asarray(table.values, float), p.argmax(1), p.shape[1], w)
    columns = table.names or found.column_names
    test = (
        jax.device_get(check_independence(found._state, shifted, sample_weight)) if tested else None
    )
    helped = clearly_helped(rows) if tested and cautions.may_transform(found._state) else None
    return dataclasses.replace(
        found,
        sizes=w @ p,
        column_names=columns,
        _of_rows=statistics,
        _independence=test,
        _helped=helped,
    )


def _intervals(draws: Draws, state: State, level: float) -> Intervals:
    check_draws(draws, state)
    weights, means = (
        np.asarray(draws.interval(name, level), float) for name in ("weights", "means")
    )
    # The bootstrap saw one state, and so cannot know if a batch of restarts disagreed.
    unseen = float(state.solver.agreement) < AGREEING and draws.widening == 1
    too_narrow = bool(draws.too_narrow or unseen)
    stability, n_failed = np.asarray(draws.source_stability), int(draws.n_failed)
    return Intervals(level, weights, means, stability, len(draws.status), n_failed, too_narrow)


# Printing.


def _text(summary: Summary) -> str:
    (m, r), intervals = summary.means.shape, summary.intervals
    shown = summary._telling_columns()
    lines = [*_heading(summary), "", *(line for j in range(m) for line in _component(summary, j))]
    lines = [
        textwrap.fill(s, _WIDTH, subsequent_indent=" " * 4, break_on_hyphens=False) for s in lines
    ]

    title, parts = summary._spreads(shown)
    lines += ["", title, *_side_by_side(summary, shown, *parts)]
    if intervals:
        of = " of the transformed columns" * (set(summary.transformations) != {"x"})
        lines += ["", f"Mean{of} ({100 * intervals.level:g}% interval):"]
        lines += _side_by_side(
            summary, shown, summary.means[:, shown], *intervals.means[..., shown]
        )
    if r > len(shown):
        why = "These columns part the components most. " * (m > 1)
        lines += ["", f"{why}All {r} columns are in .table."]
    return "\n".join(lines)


def _heading(summary: Summary) -> list[str]:
    m, r = summary.means.shape
    k = summary._n_sources()
    lines = [
        f"Nonparametric ICA mixture ({summary.preset} preset): {m} components, {r} columns"
        + (f", {k} sources" if k < r else ""),
        f"Status: {STATUS_WORDS[summary.status]}",
    ]
    named = zip(summary._column_names(), summary.transformations, strict=True)
    if changed := [f"{printable(name)}: {formula}" for name, formula in named if formula != "x"]:
        lines.append(f"Transformed: {cautions.first_few(changed)}")
    if summary.n_iter is not None:
        lines.append(f"Iterations: {summary.n_iter}, score: {summary.score:.4f}")
    if summary.intervals:
        level, *_, count, failed, _ = summary.intervals
        lines.append(
            f"Intervals: {100 * level:g}%, from {count} replicates, of which {failed} failed"
        )
    return [*lines, *(f"Caution: {caution}" for caution in summary.cautions)]


def _component(summary: Summary, j: int) -> list[str]:
    name, intervals = summary._component_names()[j], summary.intervals
    weight = f"{summary.weights[j]:.3f}"
    if intervals:
        weight += " ({:.3f}, {:.3f})".format(*intervals.weights[:, j])
    lines = [f"{name[0].upper()}{name[1:]}: weight {weight}, size {summary.sizes[j]:.1f} rows"]
    if intervals:
        stability = intervals.source_stability[j]
        stable = [f"source {k} ({s:.2f})" for k, s in enumerate(stability) if s >= _STABLE]
        count = f"  {len(stable)} of {len(stability)} sources have a stability of {_STABLE} or more"
        lines.append(f"{count}: {', '.join(stable)}" if stable else count)
    return lines


def _side_by_side(summary: Summary, shown: np.ndarray, *parts: np.ndarray) -> list[str]:
    """A line for each column, with each component's value and its two limits.

    Components that do not fit on the line go on in a further block below.
    """
    names = _padded(["", *(printable(summary._column_names()[k]) for k in shown)], str.ljust)
    blocks = [names]
    for name, *own in zip(summary._component_names(), *parts, strict=True):
        values, limits = zip(*map(_cell, *own), strict=True)
        cells = map("{} {}".format, _padded(values, str.rjust), _padded(limits, str.ljust))
        column = _padded([name, *cells], str.center)
        if blocks[-1] is not names and len(f"  {blocks[-1][0]}   {column[0]}") > _WIDTH:
            blocks.append(names)
        blocks[-1] = [f"{left}   {right}" for left, right in zip(blocks[-1], column, strict=True)]
    return [f"  {line}".rstrip() for block in blocks for line in block]


def _padded(cells: Any, justify: Any) -> list[str]:
    return [justify(cell, max(map(len, cells))) for cell in cells]


def _cell(value: float, low: float, high: float) -> tuple[str, str]:
    """With three significant digits, or more if the limits are close beside the value."""
    ratio = abs(value) / (high - low) if high > low else 1e3
    digits = min(int(np.log10(np.fmax(ratio, 1))) + 3, 16)
    shown = [f"{float(f'{a:.{digits}g}'):.{max(digits, 6)}g}" for a in (value, low, high)]
    return shown[0], f"({shown[1]}, {shown[2]})"
