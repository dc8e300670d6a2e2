"""`summary`, and the record that it returns."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, Real

from .. import prediction
from ..config import preset_name
from ..constants import AGREEING
from ..fitting import ranking
from ..independence import check_independence
from ..inputs import names, validation
from ..resampling import Draws, check_draws
from ..runtime.compiling import public
from ..selection.choosing import Selection, tied
from ..state import Result, State, Status
from . import cautions, moments, printing, profiles
from .cautions import Context

_COLUMNS_SHOWN, _SHORTLIST = 6, 256
_GAUSSIAN_RANGE = 1.349  # standard deviations between the quartiles
_TINY = np.finfo(float).tiny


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
    _state: Any = None  # the oldest pickles have none, and hold their covariances instead
    _of_rows: Any = None  # `profiles.of_rows`, if rows were given
    _context: Context = Context()
    _independence: Any = None  # what `check_independence` found in those rows

    @functools.cached_property
    def covariances(self) -> Float[np.ndarray, "m r r"]:
        """Of the fitted densities. They are formed only when asked for, as r may be large."""
        return moments.covariances(self._state)

    @functools.cached_property
    def explained_variance(self) -> Float[np.ndarray, "m k"]:
        """Each source's share of its component's variance, summed over the columns."""
        if self._state is None:
            raise AttributeError("This summary predates explained_variance. Call summary again.")
        explained = (moments.loadings(self._state) ** 2).sum(1)
        return explained / self._variances().sum(1, keepdims=True)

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
        found = tuple(cautions.of(self._state, *given)) if self._state else ()
        if self._independence is not None and self.status <= Status.RUNNING:
            found += tuple(cautions.on_independence(self._independence, self._state, components))
        narrow = self.intervals is not None and self.intervals.too_narrow
        return (*found, cautions.too_narrow(self._context)) if narrow else found

    def __repr__(self) -> str:
        return printing.text(self)

    def _component_names(self) -> list[str]:
        if self.class_names:
            return [f"class {printing.printable(name)}" for name in self.class_names]
        return [f"component {j}" for j in range(len(self.weights))]

    def _column_names(self) -> tuple[Any, ...]:
        return self.column_names or tuple(f"x{k}" for k in range(self.means.shape[1]))

    def _variances(self) -> Float[np.ndarray, "m r"]:
        if self._state is None:
            return np.diagonal(self.covariances, 0, 1, 2)
        return moments.variances(self._state)

    def _profile(self, columns: Int[np.ndarray, " c"]) -> Float[np.ndarray, "m c 5"]:
        if self._of_rows is not None:
            return self._of_rows[:, columns]
        if self._state is not None:
            return profiles.of_model(self._state, self.means, columns)
        quartiles = [np.full_like(self.means, np.nan)] * 3
        return np.stack([self.means, np.sqrt(self._variances()), *quartiles], 2)[:, columns]

    def _telling_columns(self) -> Int[np.ndarray, " c"]:
        """Of many columns, those whose medians differ most between clusters, for their spread."""
        columns = np.arange(self.means.shape[1])
        if len(columns) <= _COLUMNS_SHOWN or self._state is None:
            return columns[:_COLUMNS_SHOWN]
        if self._of_rows is None:  # the model's quartiles are slow to find, so moments go first
            columns = _by_separation(self.weights, self.means, self._variances())[:_SHORTLIST]
        _, _, low, median, high = np.moveaxis(self._profile(columns), 2, 0)
        variances = ((high - low) / _GAUSSIAN_RANGE) ** 2
        return columns[_by_separation(self.weights, median, variances)[:_COLUMNS_SHOWN]]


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
        `status`, `n_iter`, `score`, `intervals` and `cautions`.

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
        column_names=names.text(state.names)[0],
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
    return dataclasses.replace(
        found, sizes=w @ p, column_names=columns, _of_rows=statistics, _independence=test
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
