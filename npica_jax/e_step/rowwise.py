"""Evaluating the mixture at each row, for the E-step, the objective and prediction."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..constants import FIT_DRAWS
from ..runtime.linalg import TINY
from ..runtime.rows import Rows
from ..state import State
from . import draws, grouping, missing, point_masses
from .terms import Terms, complete, normalise, pinned

# What each component subtracts from each row's log density (m, k), given its cells' errors (r, k).
RowPenalty = Callable[[State, Float[Array, "r k"]], Any]


def no_row_penalty(state: State, errors: Float[Array, "r k"]) -> int:
    return 0


def each_row(
    rows: Rows,
    state: State,
    tables: Float[Array, "m r G"],
    n_draws: int,
    fn: Callable[..., Any],
    row_penalty: RowPenalty = no_row_penalty,
    extra: tuple[Any, ...] = (),
) -> Any:
    """Call `fn(x, terms, *extra)` on blocks of rows, and join its outputs on their last axis."""

    def mapped(group: Rows, own: tuple[Any, ...]) -> Any:
        evaluate = evaluator(group, state, tables, n_draws, row_penalty)
        group = draws.in_blocks(group, len(state.weights), n_draws)
        return group.map(
            lambda x, _, labels, *own: fn(x, evaluate(x, labels), *own), group.labels, *own
        )

    return grouping.joined(rows, [mapped(*each) for each in grouping.split(rows, extra)])


def evaluator(
    rows: Rows, state: State, tables: Float[Array, "m r G"], n_draws: int, row_penalty: RowPenalty
) -> Callable[..., Terms]:
    """The function that takes a block of these rows and its labels, and returns its terms."""
    if rows.draws_missing:
        of = missing.integrated(rows, state, tables, n_draws)
    else:
        of = (missing.left_out if rows.max_missing else complete)(state, tables)

    def evaluate(x: Float[Array, "r k"], labels: Any) -> Terms:
        terms, errors = of(x), point_masses.variances(x, state.solver.point_masses, state.columns)
        joint = pinned(terms.joint - row_penalty(state, errors), labels)
        return terms._replace(joint=joint, errors=errors)

    return evaluate


def unlabelled_if_weightless(rows: Rows) -> Rows:
    """Remove the labels of rows of weight zero, such as padding, which may be impossible ones."""
    if rows.labels is None:
        return rows
    return dataclasses.replace(rows, labels=jnp.where(rows.weights > 0, rows.labels, -1))


def log_joint(
    rows: Rows, state: State, tables: Float[Array, "m r G"], row_penalty: RowPenalty
) -> Float[Array, "m n"]:
    joint = each_row(rows, state, tables, FIT_DRAWS, lambda _, terms: terms.joint, row_penalty)
    return joint - log_scales(rows, state)[None]


def means(
    rows: Rows, state: State, tables: Float[Array, "m r G"], row_penalty: RowPenalty
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The mean log likelihood of standardised columns, and the memberships' mean entropy."""

    def both(_: Array, terms: Terms) -> tuple:
        p, logs = normalise(terms.joint)
        return logs, -(p * jnp.log(p + TINY)).sum(0)

    rows = unlabelled_if_weightless(rows)
    logs, entropies = each_row(rows, state, tables, FIT_DRAWS, both, row_penalty)
    return rows.mean(logs), rows.total(rows.weights @ entropies) / rows.mass()


def mean_log_scale(rows: Rows, state: State) -> Float[Array, ""]:
    """What the units of X add to an objective."""
    return (
        rows.mean(log_scales(rows, state))
        if rows.max_missing
        else jnp.log(state.columns.scale).sum()
    )


def log_scales(rows: Rows, state: State) -> Float[Array, " n"]:
    """For each row, the summed logs of the scales of the columns that it holds.

    Subtracting them turns a density of standardised columns into one of X.
    """
    logs = jnp.log(state.columns.scale)
    if rows.max_missing:
        return jnp.where(jnp.isnan(rows.X), 0, logs[None]).sum(1)
    return jnp.full_like(rows.weights, logs.sum())
