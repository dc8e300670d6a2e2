"""Learning from a stream of batches, in a way that hardly depends on how the stream is cut.

A step needs enough rows to estimate each component, so small batches are buffered until together
they are enough. Meanwhile, the model is the state from before the buffer, after a step on the
buffered rows. One step can learn only so much, so a batch that is large compared with the rows seen
is taken in pieces.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import mm, presets
from ..alignment import with_matched_sources
from ..constants import FEWEST_IN_STEP, FORGETTING, MAX_BUFFERED, STEP_ROWS_PER_COLUMN, STEP_SHARE
from ..fitting import subsample
from ..inputs import validation
from ..runtime.compiling import on_rows
from ..runtime.loops import choose
from ..runtime.rows import Rows
from ..state import Result, State, Status
from . import late_columns
from .blending import between

_SOME_ROWS = 0.01  # a component with less of a batch than this learns nothing from it

Batch = tuple[np.ndarray, ...]  # rows, their weights and their labels


def joined(earlier: Batch | None, batch: Batch) -> Any:
    if earlier is None:
        return batch
    return tuple(map(np.concatenate, zip(earlier, batch, strict=True)))


def learn(state: State, batch: Batch) -> tuple[Result, Any]:
    """The model after these rows, and the new buffer or None.

    The buffer holds the last rows if they were too few for a step, and the state from before them.
    """
    while True:
        length = _step_length(state, batch[1])
        piece, rest = tuple(a[:length] for a in batch), tuple(a[length:] for a in batch)
        result = _step(state, piece)
        if not _is_enough(state, piece[1]):
            return result, (state, tuple(a.copy() for a in piece))
        if not len(rest[1]) or result.status != Status.RUNNING:
            return result, None
        state, batch = result.state, rest


def _step_length(state: State, weights: np.ndarray) -> int:
    """How many of these rows the next step takes: a power of two, so that few shapes compile."""
    length, most = FEWEST_IN_STEP, STEP_SHARE * float(state.n_rows)
    while length < len(weights) and (
        not _is_enough(state, weights[:length]) or weights[: 2 * length].sum() <= most
    ):
        length *= 2
    return length


def _is_enough(state: State, weights: np.ndarray) -> bool:
    """Whether a step on rows of these weights is good enough to keep."""
    smallest = _effective_count(weights) * np.asarray(state.weights).min()
    needed = STEP_ROWS_PER_COLUMN * (state.bandwidths.shape[1] + 1)
    return len(weights) >= (FEWEST_IN_STEP if smallest >= needed else MAX_BUFFERED)


def _step(state: State, batch: Batch) -> Result:
    """One step on these rows, with the objective that it found on them. Weights count rows."""
    X, weights, labels = batch
    if state.subspace is not None:
        rate = _rate(float(state.n_rows), weights.sum())
        state = late_columns.off_the_subspace(state, X, weights, rate)
    view, _ = validation.rows_to_score(state, X, weights, labels if (labels >= 0).any() else None)
    counts = np.array([weights.sum(), _effective_count(weights)], view.rows.X.dtype)
    return view.result(_absorb(view.rows, late_columns.restored(view.rows, view.state), *counts))


def _effective_count(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    return weights.sum() ** 2 / (weights**2).sum()


def _rate(seen: Any, new: Any) -> Any:
    """How far to move toward new rows. Two moves in turn go as far as one for all their rows."""
    return 1 - (seen / (seen + new)) ** FORGETTING


@on_rows()
def _absorb(rows: Rows, state: State, n: Float[Array, ""], count: Float[Array, ""]) -> Result:
    """Step on a batch as if it stood for all the rows seen, and move part of the way there.

    The batch has a total weight of n, and an effective size of `count`.
    """
    seen, prior = state.n_rows + n, presets.of(state.config).prior
    rows = rows.reweighted(rows.weights * (seen / rows.mass()))
    grown = subsample.with_bandwidths_for(rows, state)
    # A batch may hold no rows of a component, and then a rule has no bandwidth for it.
    h = jnp.where(jnp.isfinite(grown.bandwidths), grown.bandwidths, state.bandwidths)
    grown = prior.renew(dataclasses.replace(grown, bandwidths=h))

    new, info = mm.iterate(rows, grown, lenient=True)
    # A step never renumbers the components, but a rule may permute the sources or flip them.
    new, _ = with_matched_sources(new, grown)
    # Without a prior, it takes more rows than columns to say anything of a component's shape.
    least = _SOME_ROWS if prior.allows_empty else len(state.columns.scale) + 2
    rates = _rate(state.weights * state.n_rows, n * new.weights)
    moved = between(grown, new, jnp.where(count * new.weights > least, rates, 0), n / seen)
    state = choose(new.status == Status.RUNNING, moved, state)
    history = jnp.full(state.config.max_iter, info.objective)
    n_iter = (new.status == Status.RUNNING).astype(jnp.int32)
    return Result(state, new.status, n_iter, history, -info.objective)
