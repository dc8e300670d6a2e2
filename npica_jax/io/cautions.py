"""What a careful colleague would say of a fit: a line for each doubt, with what to do next."""

import itertools
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from .. import prediction
from ..config import unmixes
from ..constants import ROWS_PER_COLUMN
from ..fitting import diagnostics, distinct
from ..inputs import advice, validation
from ..inputs.subspace import inward
from ..runtime.rows import Rows
from ..state import State, Status

_AGREEING = 0.8  # adjusted Rand index: below it, two runs tell different stories
_HEAVY_OVERLAP = 0.1  # the share of its rows that a component loses to the others
_DRAWS = 4096  # enough to place a share to within a few per cent
TOO_NARROW = (
    "The intervals are likely too narrow, as clusters overlap or replicates failed. Take them as "
    "lower bounds on the error, and see what the consensus of several restarts leaves in doubt."
)


def typical_rows(state: State) -> Rows:
    """Rows to judge a fit on, since a state keeps none. They are coordinates in any subspace."""
    state = inward(state)
    return validation.whole_rows(state, prediction.sample(jax.random.key(0), state, _DRAWS)[0])[0]


def of(state: State, status: Status, names: Sequence[str], labelled: bool) -> Iterator[str]:
    """`names` are the components'. If they are `labelled` classes, they are no chance."""
    state, what = inward(state), "columns" if state.subspace is None else "sources"
    if status != Status.INVALID_INPUT:
        yield from advice.idle_rules(state)
    if status == Status.MAX_ITER:
        yield "The run did not converge. Raise max_iter, or go on from this state with `run`."
    elif status not in (Status.CONVERGED, Status.RUNNING):
        yield "The run failed, so this is no fit. Mend the cause in its status, and fit again."
        return

    def listed(which: np.ndarray) -> str:
        return ", ".join(itertools.compress(names, which))

    agreement = float(state.solver.agreement)
    if agreement < _AGREEING:
        yield (
            f"The restarts disagree (adjusted Rand index {agreement:.2f}). Their consensus shows "
            "which rows are in doubt. Run more of them, or try another number of components."
        )
    gaps = distinct.gaps(state)
    if gaps.min() < distinct.ONE_CLUSTER and not labelled:
        first, second = divmod(int(gaps.argmin()), len(gaps))
        yield (
            f"The clusters may be chance, however sure the memberships: {names[first]} and "
            f"{names[second]} lie no further apart than the pieces of one cluster can. Run "
            "several restarts and read their consensus, or try select_n_components."
        )
    lost = _overlap(state)
    worst = int(lost.argmax())
    if lost.max() > _HEAVY_OVERLAP:
        yield (
            f"The clusters overlap heavily: {lost.max():.0%} of {names[worst]} would be "
            "assigned elsewhere. Use predict_proba rather than labels, or try fewer components."
        )
    r, k = np.asarray(state.columns.active).sum(), len(state.columns.active)
    if r < k and unmixes(state.config):
        yield (
            f"The rows have rank {r}, so {k - r} of the {k} sources mean nothing, and a new row "
            f"that leaves their span, even by rounding, is an outlier. Set n_sources={r}."
        )
    few = np.asarray(state.weights) * float(state.n_rows) < ROWS_PER_COLUMN * (r + 1)
    if few.any():
        yield (
            f"Too few rows for the {what} in {listed(few)}: {ROWS_PER_COLUMN * (r + 1)} are "
            "needed to trust a shape. Lower n_sources, or use fewer components or more rows."
        )
    parted = diagnostics.valleys(state).max(1) > diagnostics.DEEP_VALLEY
    if parted.any():
        yield (
            f"A source has separate modes in {listed(parted)}, which may be two clusters. Try more "
            "components, or select_n_components."
        )


def _overlap(state: State) -> np.ndarray:
    rows = typical_rows(state)
    p = prediction.row_responsibilities(rows, state)
    return np.asarray(diagnostics.overlap(rows.with_posterior(p)))
