"""The checks that run on the devices.

A bad traced value cannot raise an error. Its row gets an infinite weight instead, which later code
turns into a status or NaN.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..runtime.compiling import on_rows
from ..runtime.rows import Rows

SUM_TOLERANCE = 1e-2  # how far past its bounds the sum of a row's responsibilities may lie
_ROUNDING_SLACK = 1.00001  # so that rounding error does not rescale integer weights


def admit(rows: Rows, m: int, weighted: bool, needed: int) -> Rows:
    """The rows as the algorithm takes them, with weights as counts and labels as integers.

    A fit requires at least `needed` rows, and an observed value in each column. For prediction,
    `needed` is zero.
    """
    weights, labels = _admit(rows, m=m, weighted=weighted, needed=needed)
    return dataclasses.replace(rows, weights=weights, labels=labels)


@on_rows(row_axis=0)
def _admit(rows: Rows, *, m: int, weighted: bool, needed: int) -> tuple[Any, Any]:
    w, labels = rows.weights, rows.labels
    valid = (rows.nan_if_invalid() == 0) & (w >= 0)
    if rows.max_missing:  # a row with no observed value carries no information
        w = jnp.where(jnp.isnan(rows.X).all(1), 0, w)
    if labels is not None:
        labels = jnp.clip(labels, -1, m - 1).astype(jnp.int32)
        valid &= labels == rows.labels
    if weighted:
        w = _as_counts(rows.reweighted(jnp.where(valid, w, 0)))
    if needed and (weighted or rows.max_missing or len(w) < needed):
        valid &= _enough(rows.reweighted(w), needed)
    if needed:  # one bad row spoils a fit, and a scalar saves later passes from checking again
        valid = valid.all()
    return jnp.where(valid, w, jnp.inf), labels


@on_rows(row_axis=0, per_row=1)
def admit_posterior(
    rows: Rows, p: Float[Array, "n m"], *, sums_to_one: bool
) -> tuple[Float[Array, " n"], Float[Array, "n m"]]:
    """The weights of admitted rows, and the responsibilities that the user gave for them.

    All of a labelled row's responsibility goes to its own component.
    """
    w, excess = rows.weights, p.sum(1) - 1
    in_range = (p >= 0).all(1) & ((abs(excess) if sums_to_one else excess) < SUM_TOLERANCE)
    p = jnp.where(w[:, None] == 0, 0, p)
    if rows.labels is not None:
        own = jax.nn.one_hot(rows.labels, p.shape[1], dtype=p.dtype) * p.sum(1, keepdims=True)
        p = jnp.where(rows.labels[:, None] < 0, p, own)
    return jnp.where((in_range | (w == 0)).all(), w, jnp.inf), p


def _enough(rows: Rows, needed: int) -> Bool[Array, ""]:
    used = rows.weights > 0
    count, seen = rows.total((used.sum(), (used[:, None] & ~jnp.isnan(rows.X)).sum(0)))
    return (count >= needed) & (seen > 0).all()


def _as_counts(rows: Rows) -> Float[Array, " n"]:
    """Scale the weights up, if necessary, so that they sum to Kish's effective sample size.

    Integer weights stay as they are, and weights that sum to one are not taken for a single row.
    """
    largest = -rows.least(-jax.lax.stop_gradient(rows.weights))
    unit = rows.weights / jnp.where(largest > 0, largest, 1)
    total, squares = rows.total((unit.sum(), (unit * unit).sum()))
    too_light = total / squares > _ROUNDING_SLACK * largest
    return jnp.where(too_light, unit * total / squares, rows.weights)
