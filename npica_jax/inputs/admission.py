"""The checks that run on the devices. Bad traced values cannot raise, so weigh infinitely."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..runtime.compiling import on_rows
from ..runtime.rows import Rows

SUM_TOLERANCE = 1e-2  # how far past its bounds the sum of a row's responsibilities may lie
_ROUNDING_SLACK = 1.00001  # lest rounding error rescale integer weights


def admit(rows: Rows, m: int, weighted: bool, needed: int, whole: bool = False) -> Rows:
    """The rows as the algorithm takes them: weights as counts, and labels as integers.

    A fit has `needed` rows, and a value of each column. If `whole`, responsibilities sum to one.
    """
    weights, labels, posterior = _admit(rows, m=m, weighted=weighted, needed=needed, whole=whole)
    return dataclasses.replace(rows, weights=weights, labels=labels, posterior=posterior)


@on_rows(row_axis=0)
def _admit(rows: Rows, *, m: int, weighted: bool, needed: int, whole: bool) -> tuple[Any, Any, Any]:
    w, labels, p = rows.weights, rows.labels, rows.posterior
    sound = (rows.flaws() == 0) & (w >= 0)
    if rows.gaps:  # an empty row says nothing, so weighs nothing
        w = jnp.where(jnp.isnan(rows.X).all(1), 0, w)
    if p is not None:
        excess = p.sum(1) - 1
        sound &= (w == 0) | (p >= 0).all(1) & ((abs(excess) if whole else excess) < SUM_TOLERANCE)
        p = jnp.where(w[:, None] == 0, 0, p)
    if labels is not None:
        labels = jnp.clip(labels, -1, m - 1).astype(jnp.int32)
        sound &= labels == rows.labels
    if p is not None and labels is not None:
        own = jax.nn.one_hot(labels, m, dtype=p.dtype) * p.sum(1, keepdims=True)
        p = jnp.where(labels[:, None] < 0, p, own)
    if weighted:
        w = _as_counts(rows.reweighted(jnp.where(sound, w, 0)))
    if needed and (weighted or rows.gaps or len(w) < needed):
        sound &= _enough(rows.reweighted(w), needed)
    if needed:  # one flaw spoils a fit, and a scalar spares each later pass the checks
        sound = sound.all()
    return jnp.where(sound, w, jnp.inf), labels, p


def _enough(rows: Rows, needed: int) -> Bool[Array, ""]:
    used = rows.weights > 0
    count, seen = rows.total((used.sum(), (used[:, None] & ~jnp.isnan(rows.X)).sum(0)))
    return (count >= needed) & (seen > 0).all()


def _as_counts(rows: Rows) -> Float[Array, " n"]:
    """The weights scaled up, if need be, to Kish's effective sample size.

    Integer weights stay as they are, and weights that sum to one do not mean a single row.
    """
    largest = -rows.least(-jax.lax.stop_gradient(rows.weights))
    unit = rows.weights / jnp.where(largest > 0, largest, 1)
    total, squares = rows.total((unit.sum(), (unit * unit).sum()))
    too_light = total / squares > _ROUNDING_SLACK * largest
    return jnp.where(too_light, unit * total / squares, rows.weights)
