"""The default's start: a consensus of many Student's t mixtures.

1. Draw candidates, from k-means.
2. Let them vote. Then try swapping single clusters of the result for other candidates'.
3. Try the repairs of `moves`.
4. Where the clusters overlap, offer rough partitions as challengers.

A mixture scores its AIC and, until the repairs, its agreement with the candidates: the best fit
alone is often a quirk of the data. Every round runs EM on eight mixtures side by side, and all
rounds share one compiled loop.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import entr
from jaxtyping import Array, Float, Int

from .. import constants
from ..runtime.linalg import TINY
from ..runtime.rows import Rows
from . import consensus, moves, student, views
from .base import TIE, Starts, Task
from .student import Family, Fit
from .views import RADIUS, STANDARD, WHITE

_LANES = 8
_FAILED = -1e9  # the score of a mixture with an empty cluster


class Draw(NamedTuple):
    """One round of mixtures from k-means. Its lanes take heavy and light tails in turn."""

    transformed: Any  # whether the columns are, by their power transforms
    pooling: Any = 0.0
    spaces: Any = (STANDARD, STANDARD, WHITE, WHITE) * 2  # where k-means runs
    kmeans_passes: Any = (10,) * _LANES
    em_passes: Any = constants.EM_PASSES


class Plan(NamedTuple):
    candidates: tuple[Draw, ...] = (
        Draw(False),
        Draw(True),
        *(Draw(False, constants.POOLING), Draw(True, constants.POOLING)) * 2,
    )
    agreement: float = constants.AGREEMENT
    vote: float = constants.VOTE
    swap_rounds: int = 4  # at most: one for each component past the first
    repairs: tuple[int, ...] = moves.ROUND, moves.RARE, moves.SPLIT
    # Rough and various partitions, from which the ICA mixture may find what ellipsoids cannot.
    challengers: Draw = Draw(
        False, 0.0, (WHITE, STANDARD, RADIUS, WHITE) * 2, (10, 10, 10, 0, 10, 0, 0, 0), 1
    )
    least_overlap: float = constants.LEAST_OVERLAP


class _Search(NamedTuple):
    labels: Int[Array, "drawn n"]
    fits: Float[Array, " drawn"]  # AIC, per row and column
    rand: Float[Array, "drawn voters"]  # adjusted Rand indices, with the earlier ones at least
    challengers: Float[Array, "lanes m n"]
    kept: Fit


PLAN = Plan()


def start(task: Task, plan: Plan = PLAN) -> Starts:
    """The consensus, then as many challengers as its clusters' overlap calls for."""
    seen, m, active = views.of(task), task.m, task.survey.columns.active
    rows, n, dtype, lanes = seen.plain, seen.plain.mass(), seen.errors.dtype, np.arange(_LANES)
    rank = active.sum(dtype=dtype)
    freedoms = jnp.asarray(np.resize(constants.FREEDOMS, _LANES), dtype)
    candidates = plan.candidates if len(active) <= student.NARROW else plan.candidates[:2]
    draws = Draw(*map(jnp.array, zip(*candidates, plan.challengers, strict=True)))
    voters, voting = len(candidates) * _LANES, len(candidates) + 1
    repairing = voting + jnp.minimum(jnp.maximum(task.used - 1, 1), plan.swap_rounds)
    worth = jnp.full(voters, plan.agreement / voters, dtype)
    shape = voting + PLAN.swap_rounds + 1, _LANES, m, voters + 1
    uniforms = jax.random.uniform(task.key, shape, "float32", TINY).astype(dtype)

    def draw(i: Int[Array, ""], uniform: Array, _: _Search) -> tuple:
        view = views.chosen(seen, draws.transformed[i])
        p = views.partitions(
            view, active, draws.spaces[i], uniform, task.used, draws.kmeans_passes[i]
        )
        families = Family(
            freedoms, jnp.full(_LANES, draws.pooling[i], dtype), jnp.zeros(_LANES, bool)
        )
        return draws.transformed[i], view.X, p, families, draws.em_passes[i]

    def move(i: Int[Array, ""], uniform: Array, search: _Search) -> tuple:
        """In the view and the family of the leading candidate."""
        labels, earlier = search.labels[:voters], jnp.tril(search.rand[:voters], -1)
        p, squared, _ = search.kept
        scores = search.fits[:voters] + (earlier + earlier.T) @ worth
        leader = _first_best(scores)
        tables = consensus.crossed(
            rows, jnp.where(i == voting, labels[leader], p.argmax(0))[None], labels, m
        )
        others = consensus.Voters(labels, tables[0], jnp.exp((scores - scores.max()) / plan.vote))
        p = jnp.where(i == voting, consensus.vote(others), p)
        like = jax.tree.map(lambda a: a[leader // _LANES], draws)
        view = views.chosen(seen, like.transformed)
        p, origin = moves.propose(
            view, p, squared, seen.errors, task.used, others, uniform, i == repairing
        )
        is_round = (lanes == moves.ROUND) & (i == repairing)
        pooling = jnp.where(is_round, 1, like.pooling).astype(dtype)
        families = Family(jnp.full(_LANES, freedoms[leader % _LANES]), pooling, is_round)
        passes = jnp.full_like(like.em_passes, constants.MOVE_PASSES)
        return like.transformed, view.X - origin[None], p, families, passes

    def improve(i: Int[Array, ""], search: _Search) -> _Search:
        transformed, X, p, families, passes = lax.cond(
            i < voting, draw, move, i, uniforms[i], search
        )
        found = student.fit(rows.with_values(X), p, families, seen.errors, active, passes)
        labels = found.responsibilities.argmax(1).astype(jnp.int32)
        tables = consensus.crossed(rows, labels, search.labels[:voters], m)
        aic = found.likelihood - student.n_parameters(families, task.used, rank) / n
        aic += jnp.where(transformed, seen.log_jacobian, 0)
        sound = jnp.isfinite(aic) & ((tables[:, :, 0].sum(2) > 0.5).sum(1) == task.used)
        fits, rand = jnp.where(sound, aic / rank, _FAILED), consensus.adjusted_rand(tables)

        def record() -> _Search:
            put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=i * _LANES, axis=0)
            logs = put(search.labels, labels), put(search.fits, fits), put(search.rand, rand)
            return _Search(*logs, found.responsibilities, search.kept)

        def choose() -> _Search:
            allowed = moves.allowed(rows, found.responsibilities, rank, plan.repairs)
            best = _first_best(
                jnp.where(i < repairing, fits + rand @ worth, jnp.where(allowed, fits, _FAILED))
            )
            return search._replace(kept=jax.tree.map(lambda a: a[best], found))

        return lax.cond(i < voting, record, choose)

    drawn, p = voting * _LANES, jnp.zeros((_LANES, m, len(rows.X)), dtype)
    records = (
        jnp.zeros((drawn, len(rows.X)), "i4"),
        jnp.zeros(drawn, dtype),
        jnp.zeros((drawn, voters), dtype),
    )
    last = lax.fori_loop(
        jnp.int32(0), repairing + 1, improve, _Search(*records, p, Fit(p[0], p[0], n))
    )
    p = last.kept.responsibilities
    wanted = overlap(rows, p) > plan.least_overlap + constants.OVERLAP_PER_CHALLENGER * lanes
    return Starts(jnp.concatenate([p[None], last.challengers]), 1 + wanted.sum(dtype=jnp.int32))


def overlap(rows: Rows, p: Float[Array, "m n"]) -> Float[Array, ""]:
    """The share of the weights' entropy that the responsibilities keep."""
    mass, doubt = rows.total((p @ rows.weights, entr(p) @ rows.weights))
    return doubt.sum() / (mass.sum() * entr(mass / mass.sum()).sum() + TIE)


def _first_best(scores: Float[Array, " each"]) -> Int[Array, ""]:
    return (scores - TIE / 10 * jnp.arange(len(scores))).argmax().astype(jnp.int32)
