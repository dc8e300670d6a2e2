"""Learning from a stream of batches, in a way that hardly depends on how the stream is cut.

A step needs enough rows to estimate each component, so small batches are buffered until together
they are enough. Meanwhile, the model is the state from before the buffer, after a step on the
buffered rows. One step can learn only so much, so a batch that is large compared with the rows seen
is taken in pieces.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import mm, prediction
from ..algorithm.kernels import pooled
from ..algorithm.paper import BANDWIDTH_RATE
from ..config import is_penalised
from ..default import penalty
from ..fitting import initial, subsample
from ..fitting.alignment import with_matched_sources
from ..inputs import placement, validation
from ..inputs.view import view_of
from ..runtime.compiling import compiled, on_rows
from ..runtime.loops import choose
from ..runtime.rows import Rows
from ..state import Columns, ColumnStats, PointMasses, Result, State, Status, consistent
from .blending import between

# Until this many rows have come, they are too few to settle the clusters and are fitted afresh.
FIRST_ROWS = 100
# Later rows are buffered until they are at least the first number, and the smallest component can
# expect the second number times r + 1 of them. A step on fewer rows would be biased.
_FEWEST_IN_STEP, _STEP_ROWS_PER_COLUMN = 256, 10
# No more rows than this are buffered, however rare a component is.
_MAX_BUFFERED = 4096
# Once it has enough rows, a step takes no more than this share of the weight seen before it.
_STEP_SHARE = 0.125
# In a step, a component keeps this power of the share that earlier rows have in all that it has
# seen. A power of one would weigh all rows alike, but the early ones were assigned by a poor fit.
_FORGETTING = 3
_SOME_ROWS = 0.01  # a component with less of a batch than this learns nothing from it
_OUTGROWN = 4  # a column has outgrown its scale if it spreads this many times as far
_STRAYS = 2  # so few rows may be outliers
_DRAWS = 4096  # these many rows of the model stand for the rows seen so far
_ANY_DONOR = 1e-3  # a component that the batch lacks takes its values from all the rows
_NO_LOADING = 1e-5  # the principal axes give a constant column only rounding error

Batch = tuple[np.ndarray, ...]  # rows, their weights and their labels


class Stream(NamedTuple):
    """What is remembered between batches, beside the model."""

    weight_unit: float = 1.0  # how many rows a unit of `sample_weight` counted for in the first fit
    first_rows: Batch | None = None  # kept while they are fewer than `FIRST_ROWS`
    buffer: Batch | None = None  # the last rows, if they were too few for a step
    before: Any = None  # the `State` from before those


def joined(earlier: Batch | None, batch: Batch) -> Any:
    if earlier is None:
        return batch
    return tuple(map(np.concatenate, zip(earlier, batch, strict=True)))


def learn(stream: Stream, state: State, batch: Batch) -> tuple[Result, Stream]:
    """The model and the stream after these rows, which have been checked."""
    if stream.buffer is not None:
        state = dataclasses.replace(stream.before, config=state.config)
    batch = joined(stream.buffer, batch)
    while True:
        length = _step_length(state, batch[1])
        piece, rest = tuple(a[:length] for a in batch), tuple(a[length:] for a in batch)
        result = _step(state, piece)
        if not _is_enough(state, piece[1]):
            return result, stream._replace(buffer=tuple(a.copy() for a in piece), before=state)
        if not len(rest[1]) or result.status != Status.RUNNING:
            return result, stream._replace(buffer=None, before=None)
        state, batch = result.state, rest


def _step_length(state: State, weights: np.ndarray) -> int:
    """How many of these rows the next step takes: a power of two, so that few shapes compile."""
    length, most = _FEWEST_IN_STEP, _STEP_SHARE * float(state.n_rows)
    while length < len(weights) and (
        not _is_enough(state, weights[:length]) or weights[: 2 * length].sum() <= most
    ):
        length *= 2
    return length


def _is_enough(state: State, weights: np.ndarray) -> bool:
    """Whether a step on rows of these weights is good enough to keep."""
    smallest = _effective_count(weights) * np.asarray(state.weights).min()
    needed = _STEP_ROWS_PER_COLUMN * (state.bandwidths.shape[1] + 1)
    return len(weights) >= (_FEWEST_IN_STEP if smallest >= needed else _MAX_BUFFERED)


def _step(state: State, batch: Batch) -> Result:
    """One step on these rows, with the objective that it found on them. Weights count rows."""
    X, weights, labels = batch
    if state.subspace is not None:
        rate = _rate(float(state.n_rows), weights.sum())
        seen = X if state.transformation is None else prediction.transformed(state, X)
        state = _off_the_subspace(state, np.asarray(seen), weights, rate)
    known, missing = labels if (labels >= 0).any() else None, state.config.missing != "raise"
    view = view_of(validation.placed(state, X, weights, known, missing), state)
    counts = np.array([weights.sum(), _effective_count(weights)], view.rows.X.dtype)
    return view.result(_absorb(view.rows, _restored(view.rows, view.state), *counts))


def _effective_count(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    return weights.sum() ** 2 / (weights**2).sum()


def _rate(seen: Any, new: Any) -> Any:
    """How far to move toward new rows. Two moves in turn go as far as one for all their rows."""
    return 1 - (seen / (seen + new)) ** _FORGETTING


@on_rows()
def _absorb(rows: Rows, state: State, n: Float[Array, ""], count: Float[Array, ""]) -> Result:
    """Step on a batch as if it stood for all the rows seen, and move part of the way there.

    The batch has a total weight of n, and an effective size of `count`.
    """
    seen, penalised = state.n_rows + n, is_penalised(state.config)
    rows = rows.reweighted(rows.weights * (seen / rows.mass()))
    grown = subsample.with_bandwidths_for(rows, state)
    # A batch may hold no rows of a component, and then a rule has no bandwidth for it.
    h = jnp.where(jnp.isfinite(grown.bandwidths), grown.bandwidths, state.bandwidths)
    grown = dataclasses.replace(grown, bandwidths=h)
    grown = penalty.renewed(grown) if penalised else grown

    new, info = mm.advance(rows, grown, lenient=True)
    # A step never renumbers the components, but a rule may permute the sources or flip them.
    new, _ = with_matched_sources(new, grown)
    # Without a prior, it takes more rows than columns to say anything of a component's shape.
    least = _SOME_ROWS if penalised else len(state.columns.scale) + 2
    rates = _rate(state.weights * state.n_rows, n * new.weights)
    moved = between(grown, new, jnp.where(count * new.weights > least, rates, 0), n / seen)
    state = choose(new.status == Status.RUNNING, moved, state)
    history = jnp.full(state.config.max_iter, info.objective)
    n_iter = (new.status == Status.RUNNING).astype(jnp.int32)
    return Result(state, new.status, n_iter, history, -info.objective)


# Columns that outgrow the scale that the first batch gave them. This is rare, and so is looked for
# in NumPy, where it costs other streams no compiling.


def _restored(rows: Rows, state: Any) -> State:
    """Initialise the state again if these rows outgrow any column.

    The rows seen so far are gone, so draws from the model stand in for them. In those columns they
    take their values from the batch, whose memberships are judged by the other columns alone.
    """
    used = np.asarray(rows.weights) > 0
    X, w = np.asarray(rows.X)[used], np.asarray(rows.weights, float)[used]
    if not _are_far(X, state):
        return state
    m, rng = len(state.weights), np.random.default_rng(0)
    even = dataclasses.replace(state, weights=np.full(m, 1 / m, X.dtype))
    past, labels = map(np.array, prediction.sample(jax.random.key(0), even, _DRAWS))
    filled = np.where(np.isnan(X), np.resize(past, X.shape), X)
    before, after, own = (
        _described(past, filled, state, *each) for each in ((1, 0), (1, 1), (0, 1))
    )
    # The diagonal holds the reciprocal of each column's spread, given the earlier columns.
    late = np.diagonal(before.whitener) > _OUTGROWN * np.diagonal(after.whitener)
    inliers = ((after.limits.low <= filled) & (after.limits.high >= filled)).all(1)
    if not (late.any() and inliers.any()):
        return state

    view, n = validation.rows_to_score(state, np.where(late, np.nan, X), allow_nan=True)
    p = np.asarray(prediction.row_responsibilities(view.rows, view.state), float)[:n]
    for j, chances in enumerate((p.T + _ANY_DONOR) * w * inliers):
        donors = X[rng.choice(n, (labels == j).sum(), p=chances / chances.sum())]
        past[labels == j] = np.where(late & ~np.isnan(donors), donors, past[labels == j])
    shares = m * np.asarray(state.weights)[labels]
    new = initial.init_from(past, np.eye(m)[labels], state.config, sample_weight=shares)
    return (
        _in_place_of(consistent(new), state, own, late) if new.status == Status.RUNNING else state
    )


@compiled
def _in_place_of(new: State, old: State, batch: ColumnStats, late: Bool[Array, " r"]) -> State:
    """The new state for all the rows seen. Draws show no ties, so those come from real rows."""

    def of_cells(stats: Any, columns: Columns) -> tuple:
        values, variances = stats.point_masses
        variances *= (columns.scale / new.columns.scale)[None] ** 2
        return columns.rounding, PointMasses(values, variances), stats.limits

    rounding, masses, limits = jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(late, a.shape), a, b),
        of_cells(batch, batch.columns),
        of_cells(old.solver, old.columns),
    )
    ratio = old.n_rows / new.n_rows if old.config.bandwidth is None else 1
    new = dataclasses.replace(
        new,
        weights=old.weights,
        bandwidths=new.bandwidths * ratio**BANDWIDTH_RATE,
        n_rows=old.n_rows,
        columns=new.columns._replace(rounding=pooled(rounding, new.config)),
        solver=new.solver._replace(point_masses=masses, limits=limits),
    )
    return with_matched_sources(new, old)[0]


def _are_far(X: np.ndarray, state: State) -> bool:
    """Whether the rows lie far out along some source of even their nearest component."""
    means, to_grid = (np.asarray(a, float) for a in (state.means, state.unmixing))
    to_grid = to_grid / np.asarray(state.densities.scale)[..., None]
    distances = abs(np.nan_to_num(X - means[:, None]) @ to_grid.mT).max(2).min(0)
    return (np.sort(distances)[:-_STRAYS] ** 2).sum() > _OUTGROWN**2 * len(X)


def _described(past: np.ndarray, X: np.ndarray, state: State, *weights: int) -> ColumnStats:
    """The columns' statistics, with the past and the batch weighted in these proportions."""
    w = np.repeat([weights[0] * len(X) / len(past), weights[1]], [len(past), len(X)])
    rows = placement.rows(np.vstack([past, X]), w, None, X.dtype, padded=True)
    return jax.device_get(initial.described(rows, state.config))


def _off_the_subspace(state: Any, X: np.ndarray, weights: np.ndarray, rate: float) -> State:
    """Move the mean and variance of each column outside the subspace toward those of these rows.

    The subspace is fixed, so such a column remains a Gaussian that all components share.
    """
    centre, _, basis, noise = (np.asarray(a, float) for a in state.subspace)
    loadings = np.linalg.norm(basis / noise[:, None], axis=1)
    late = loadings < _NO_LOADING * loadings.max()
    if not late.any():
        return state
    away = np.where(late, X - centre, 0)
    shift, squares = (rate * np.average(a, 0, weights) for a in (away, away**2))
    spread = np.sqrt(np.maximum((1 - rate) * noise**2 + squares - shift**2, noise.min() ** 2))
    moved = np.asarray(state.means) + shift, centre + shift, np.where(late, spread, noise)
    means, centre, noise = (jax.device_put(a.astype(state.means.dtype)) for a in moved)
    subspace = state.subspace._replace(centre=centre, noise=noise)
    return dataclasses.replace(state, means=means, subspace=subspace)
