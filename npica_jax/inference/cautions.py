"""Reasons to doubt a fit: a sentence for each, with the advice that applies to this fit."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import prediction
from ..config import Config, allows_n_sources, unmixes
from ..fitting.ranking import AGREEING
from ..inputs import advice, validation
from ..inputs.advice import ROWS_PER_COLUMN
from ..inputs.transformations import clearly_helped
from ..inputs.view import inward
from ..runtime.linalg import TINY
from ..runtime.rows import Rows
from ..state import State, Status
from . import separation

_HEAVY_OVERLAP = 0.1  # the share of a component's rows that would be assigned to other components
# Sources are reported as dependent below this p-value, if they share over this many nats a row in
# some component. That is as much as a correlation of 0.14.
_UNLIKELY, _DEPENDENT = 0.01, 0.01
_MOST_LISTED = 12  # columns
_DRAWS = 4096  # enough rows to measure such a share to within a few per cent


class Context(NamedTuple):
    """How a fit was made, beyond what its state says. Advice depends on this."""

    estimator: bool = False  # whether the user holds an `NPICAMixture`
    restarts: bool = False  # whether that estimator has a `consensus_`
    candidates: tuple[int, ...] = ()  # the numbers of components, if one was chosen among them
    tied: tuple[int, ...] = ()  # those whose cluster scores cannot be told from the best

    @property
    def consensus(self) -> str:
        """How to see which rows the restarts disagree on."""
        if self.estimator:
            return "read consensus_" if self.restarts else "fit with n_init=8 and read consensus_"
        return "give a batch of restarts to npica_jax.consensus"


def too_narrow(context: Context) -> str:
    return (
        "The intervals are likely too narrow: they keep near this one solution, and the clusters "
        "are in doubt or replicates failed. Take them as lower bounds on the error. To see which "
        f"rows are in doubt, {context.consensus}."
    )


def on_independence(found: Any, state: State, names: Sequence[str]) -> Iterator[str]:
    """`found` is what `check_independence` returned."""
    within = found.pairs / np.maximum(np.asarray(state.weights), TINY)[:, None, None]
    j = int(within.sum((1, 2)).argmax())
    if found.p_value < _UNLIKELY and within[j].sum() / 2 > _DEPENDENT:
        a, b = divmod(int(within[j].argmax()), len(within[j]))
        what, first = ("sources", "") if unmixes(state.config) else ("columns", 'ica="entropy", ')
        yield (
            f"The model does not fit: the {what} are not independent, least so {what} {a} and {b} "
            f"of {names[j]} (p = {found.p_value:.1g}; {found.dependence:.2g} nats a row in all). "
            f"See their shape in plot.sources(pair=({a}, {b})). Try {first}more components for a "
            'curve or separate groups, or transformation="auto" if spreads grow with their level.'
        )


def may_transform(state: State) -> bool:
    return state.transformation is None and state.config.blocks is None


def on_scales(helped: Any, state: State, columns: Sequence[object]) -> Iterator[str]:
    """`helped` marks the columns that a transformation would help, or is None without rows."""
    if helped is None and may_transform(state) and state.subspace is None:
        helped = clearly_helped(typical_rows(state))
    if helped is not None and helped.any():
        named = first_few(map(printable, itertools.compress(columns, helped)))
        yield (
            f"A log or an arcsinh would clearly help {named}. "
            'Set transformation="auto"; densities and draws stay in the columns\' own units.'
        )


def first_few(items: Iterable[str]) -> str:
    listed = list(items)
    rest = len(listed) - _MOST_LISTED
    return ", ".join(listed[:_MOST_LISTED]) + f" and {rest} more" * (rest > 0)


def typical_rows(state: State) -> Rows:
    """Rows to judge a fit on, since a state keeps none. They are coordinates in any subspace."""
    state = inward(state)
    return validation.whole_rows(state, prediction.sample(jax.random.key(0), state, _DRAWS)[0])[0]


def closest_pair(state: State) -> tuple[int, int] | None:
    """The two closest components, if they could be pieces of one cluster."""
    found = np.asarray(separation.separations(prediction.without_settings(inward(state))))
    return divmod(int(found.argmin()), len(found)) if found.min() < separation.ONE_CLUSTER else None


def of(
    state: State,
    status: Status,
    names: Sequence[str],
    columns: Sequence[object],
    labelled: bool,
    context: Context,
) -> Iterator[str]:
    """`names` are the components'. If `labelled`, the user gave their classes."""
    if status != Status.INVALID_INPUT:
        yield from advice.idle_rules(state)
    if status == Status.MAX_ITER:
        yield "The run did not converge. Raise max_iter."
    elif status not in (Status.CONVERGED, Status.RUNNING):
        yield "The run failed, so this is no fit. Mend the cause in its status, and fit again."
        return
    yield from _on_the_columns(state, columns)
    # Advice to change the number of components applies only if the user chose it freely.
    free = not labelled and not context.candidates
    choose = 'n_components="auto"' if context.estimator else "select_n_components"
    yield from _on_the_clusters(state, names, labelled, context, choose if free else "")
    yield from _on_the_sources(inward(state), state.config, names, context, choose if free else "")


def _on_the_columns(state: State, columns: Sequence[object]) -> Iterator[str]:
    for k, share in enumerate(np.asarray(state.solver.limits.codes)):
        if share > 0:
            yield (
                f"{printable(columns[k]) if state.subspace is None else 'A column'} has one value "
                f"far from all the others, in {100 * share:.2g}% of the rows. Such rows are left "
                "out of the fit if they are few, and may otherwise take a component. If it is a "
                'code for a missing value, make it NaN and set missing="marginalise".'
            )


def _on_the_clusters(
    state: State, names: Sequence[str], labelled: bool, context: Context, choose: str
) -> Iterator[str]:
    if len(context.tied) > 1:
        yield (
            f"The number of clusters is not settled: {_listed(context.tied, 'and')} tied, within "
            "two standard errors. Fit each, and see which clusters they share."
        )
    if (agreement := float(state.solver.agreement)) < AGREEING:
        yield (
            f"The restarts disagree (adjusted Rand index {agreement:.2f}). To see which rows are "
            f"in doubt, {context.consensus}."
            + " Another number of components may be more stable."
            * bool(choose)
        )
    if not labelled and (pair := closest_pair(state)):
        yield (
            f"The clusters may be chance, however sure the memberships: {names[pair[0]]} and "
            f"{names[pair[1]]} lie no further apart than the pieces of one cluster can."
            + f" To see which rows are in doubt, {context.consensus}." * (agreement >= AGREEING)
            + f" To count the clusters, try {choose}." * bool(choose)
        )
    rows = typical_rows(state)
    p = prediction.row_responsibilities(rows, inward(state))
    lost = np.asarray(separation.misassigned(rows, p))
    if lost.max() > _HEAVY_OVERLAP:
        yield (
            f"The clusters overlap heavily: {lost.max():.0%} of {names[int(lost.argmax())]} would "
            "be assigned elsewhere. Use predict_proba rather than labels"
            + (", or try fewer components." if choose else ".")
        )


def _on_the_sources(
    state: State, config: Config, names: Sequence[str], context: Context, choose: str
) -> Iterator[str]:
    """The state is within any subspace, and `config` is the user's."""
    (m, k), rank = state.bandwidths.shape, np.asarray(state.columns.active).sum()
    if rank < k and unmixes(config):
        remedy = f"Set n_sources={rank}" if allows_n_sources(config) else "Drop redundant columns"
        yield (
            f"The rows have rank {rank}, so {k - rank} of the {k} sources mean nothing, and a new "
            f"row that leaves their span, even by rounding, is an outlier. {remedy}."
        )
    needed = ROWS_PER_COLUMN * (rank + 1)
    if (few := separation.sizes(state) < needed).any():
        remedies = {
            "more rows": True,
            "fewer components": m > 1 and choose,
            "fewer columns": config.n_sources is None and rank > 1,
            "a lower n_sources": config.n_sources is not None and rank > 1,
        }
        yield (
            f"Too few rows for the {'sources' if config.n_sources else 'columns'} in "
            f"{_listed(itertools.compress(names, few), 'and')}: {needed} are needed to trust a "
            f"shape. Use {_listed((words for words, fit in remedies.items() if fit), 'or')}."
        )
    if (parted := separation.valleys(state).max(1) > separation.DEEP_VALLEY).any():
        remedy = f"Try more components, or {choose}" if choose else "See plot.marginals"
        if context.candidates and m == max(context.candidates):
            remedy = "Try larger candidates too"
        yield (
            f"A source has separate modes in {_listed(itertools.compress(names, parted), 'and')}, "
            f"which may be two clusters. {remedy}."
        )


def _listed(items: Iterable[object], conjunction: str) -> str:
    *first, last = map(str, items)
    return f"{', '.join(first)} {conjunction} {last}" if first else last


def printable(name: object) -> str:
    """A user's name on one line, with escapes for newlines and other control characters."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(name))
