"""The default's start: a consensus of many Student's t mixtures.

1. Draw candidates, from k-means.
2. Let them vote. Then try swapping single clusters of the result for other candidates'.
3. Try the repairs of `moves`.
4. Offer other starts as challengers: an untransformed candidate that fits well but has other
   clusters; and where the clusters overlap, rough partitions.

A mixture scores its AIC and, until the repairs, its agreement with the candidates: the best fit
alone is often a quirk of the data.

Every round sets up some mixtures, runs EM on them side by side, and scores them. So all rounds
share one compiled loop.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import entr
from jaxtyping import Array, Bool, Float, Int

from .. import constants
from ..runtime import control
from ..runtime.linalg import TINY
from ..runtime.rows import Rows
from . import TIE, Starts, Task, consensus, moves, student, views
from .student import Family, Fit
from .views import RADIUS, STANDARD, STRESSED, WHITE

LANES = 8  # mixtures in a round
_FAILED = -1e9  # the score of a mixture with an empty cluster
_PLAIN_KMEANS = 1  # the challenger that is k-means on the standardised columns
_FREEDOMS = np.resize(constants.FREEDOMS, LANES)


class Draw(NamedTuple):
    """One round of mixtures from k-means. Its lanes take heavy and light tails in turn.

    `spaces` says where each lane's k-means runs.
    """

    transformed: Any  # whether the columns are, by their power transforms
    pooling: Any = 0.0
    spaces: Any = (STANDARD, STANDARD, WHITE, WHITE, STRESSED, STRESSED, WHITE, WHITE)
    kmeans_passes: Any = (10,) * LANES
    em_passes: Any = constants.EM_PASSES


class Plan(NamedTuple):
    candidates: tuple[Draw, ...] = (  # wide data take only the first two
        Draw(transformed=False),
        Draw(transformed=True),
        *(Draw(False, constants.POOLING), Draw(True, constants.POOLING)) * 2,
    )
    agreement: float = constants.AGREEMENT
    vote: float = constants.VOTE
    swap_rounds: int = 4  # at most: one for each component past the first
    repairs: tuple[int, ...] = moves.ROUND, moves.RARE, moves.SPLIT
    # Rough and various partitions, from which the ICA mixture may find what ellipsoids cannot.
    challengers: Draw = Draw(
        transformed=False,
        spaces=(WHITE, STANDARD, RADIUS, WHITE) * 2,
        kmeans_passes=(10, 10, 10, 0, 10, 0, 0, 0),
        em_passes=1,
    )
    least_overlap: float = constants.LEAST_OVERLAP
    close_fit: float = constants.CLOSE_FIT


PLAN = Plan()


class _Search(NamedTuple):
    """What the rounds so far have found."""

    labels: Int[Array, "drawn n"]
    fits: Float[Array, " drawn"]  # AIC, per row and column
    rand: Float[Array, "drawn voters"]  # adjusted Rand indices, with the earlier ones at least
    challengers: Float[Array, "lanes m n"]
    kept: Fit


class _Round(NamedTuple):
    """What EM is given."""

    transformed: Bool[Array, ""]
    X: Float[Array, "n r"]
    responsibilities: Float[Array, "lanes m n"]
    families: Family
    passes: Int[Array, ""]


def start(task: Task, plan: Plan = PLAN) -> Starts:
    """The consensus, then the challengers that are worth a trial."""
    seen = views.of(task)
    rows, (n, r), dtype = seen.plain, seen.plain.X.shape, seen.errors.dtype
    candidates = plan.candidates if r <= student.NARROW else plan.candidates[:2]
    draws = Draw(*map(jnp.array, zip(*candidates, plan.challengers, strict=True)))
    voters, vote_round = len(candidates) * LANES, len(candidates) + 1
    repair_round = vote_round + jnp.clip(task.used - 1, 1, plan.swap_rounds)
    shape = vote_round + plan.swap_rounds + 1, LANES, task.m, voters + 1
    uniforms = jax.random.uniform(task.key, shape, "float32", TINY).astype(dtype)

    def turn(i: Int[Array, ""], search: _Search) -> _Search:
        drawing, voting, repairing = i < vote_round, i == vote_round, i == repair_round
        uniform = uniforms[i]
        given = control.cond(
            drawing,
            lambda: _draw(task, seen, jax.tree.map(lambda a: a[i], draws), uniform),
            lambda: _move(task, seen, plan, draws, search, uniform, voting, repairing),
        )
        found, labels, fits, rand = _improve(task, seen, given, search.labels[:voters])

        def record() -> _Search:
            put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=i * LANES, axis=0)
            logs = put(search.labels, labels), put(search.fits, fits), put(search.rand, rand)
            return _Search(*logs, found.responsibilities, search.kept)

        def choose() -> _Search:
            allowed = moves.allowed(rows, found.responsibilities, _rank(task), plan.repairs)
            repaired = jnp.where(allowed, fits, _FAILED)
            best = _first_best(jnp.where(repairing, repaired, _scores(fits, rand, plan)))
            return search._replace(kept=jax.tree.map(lambda a: a[best], found))

        return control.cond(drawing, record, choose)

    zeros, drawn = functools.partial(jnp.zeros, dtype=dtype), vote_round * LANES
    logs = jnp.zeros((drawn, n), "i4"), zeros(drawn), zeros((drawn, voters))
    p = zeros((LANES, task.m, n))
    nothing = _Search(*logs, p, Fit(p[0], p[0], zeros(())))
    last = control.fori_loop(repair_round + 1, turn, nothing)
    p = last.kept.responsibilities
    needed = plan.least_overlap + constants.OVERLAP_PER_CHALLENGER * np.arange(LANES)
    count = 1 + (_overlap(rows, p) > needed).sum(dtype=jnp.int32)
    rival, found = _runner_up(task, rows, plan, draws, last)
    others = jnp.concatenate([rival[None], last.challengers])
    others = jnp.where(found, others, jnp.roll(others, -1, 0))  # or else it goes last, untried
    return Starts(jnp.concatenate([p[None], others]), count + found, 1 + found.astype(jnp.int32))


def _runner_up(
    task: Task, rows: Rows, plan: Plan, draws: Draw, search: _Search
) -> tuple[Float[Array, "m n"], Bool[Array, ""]]:
    """The best untransformed candidate whose clusters are not the consensus's, if there is one.

    A transform can make two unequal clusters pass for one skewed column, and on few rows ellipsoids
    may narrowly prefer a wrong cut. The ICA mixture is the better judge of both. So a candidate
    counts if it fits about as well as the best, which on many rows is rare.
    """
    scores, p = _candidate_scores(search, plan), search.kept.responsibilities
    labels, plain = search.labels[: len(scores)], ~jnp.repeat(draws.transformed[:-1], LANES)
    nats = search.fits[: len(scores)] * _rank(task) * rows.mass()
    rand = consensus.adjusted_rand(consensus.crossed(rows, p.argmax(0)[None], labels, task.m))[0]
    counts = plain & (nats > nats.max() - plan.close_fit) & (rand < constants.OTHER_CLUSTERS)
    best = labels[_first_best(jnp.where(counts, scores, -jnp.inf))]
    return jax.nn.one_hot(best, task.m, dtype=p.dtype, axis=0), counts.any()


def _draw(task: Task, seen: views.Views, draw: Draw, uniform: Array) -> _Round:
    view, active = views.chosen(seen, draw.transformed), task.survey.columns.active
    p = views.partitions(
        view, active, seen.errors, draw.spaces, uniform, task.used, draw.kmeans_passes
    )
    pooling = jnp.full(LANES, draw.pooling, p.dtype)
    families = Family(jnp.asarray(_FREEDOMS, p.dtype), pooling, jnp.zeros(LANES, bool))
    return _Round(draw.transformed, view.X, p, families, draw.em_passes)


def _move(
    task: Task,
    seen: views.Views,
    plan: Plan,
    draws: Draw,
    search: _Search,
    uniform: Array,
    voting: Bool[Array, ""],
    repairing: Bool[Array, ""],
) -> _Round:
    """Swaps or repairs of the mixture so far, in the leading candidate's view and family."""
    scores, (p, squared, _) = _candidate_scores(search, plan), search.kept
    labels, leader = search.labels[: len(scores)], _first_best(scores)
    own = jnp.where(voting, labels[leader], p.argmax(0))
    tables = consensus.crossed(seen.plain, own[None], labels, task.m)[0]
    voters = consensus.Voters(labels, tables, jnp.exp((scores - scores.max()) / plan.vote))
    p = jnp.where(voting, consensus.vote(voters), p)

    like = jax.tree.map(lambda a: a[leader // LANES], draws)
    view = views.chosen(seen, like.transformed)
    p, origin = moves.propose(view, p, squared, seen.errors, task.used, voters, uniform, repairing)
    is_round = (np.arange(LANES) == moves.ROUND) & repairing
    # Where clusters overlap, EM would keep the very cut that this repair is to mend. Elsewhere the
    # vote must stand: with few rows the repair wins on its few parameters, whatever its cut.
    afresh = is_round & (_overlap(seen.plain, p[moves.STAY]) > plan.least_overlap)
    p = jnp.where(afresh[:, None, None], search.challengers[_PLAIN_KMEANS][None], p)
    freedom = jnp.full(LANES, jnp.asarray(_FREEDOMS, p.dtype)[leader % LANES])
    families = Family(freedom, jnp.where(is_round, 1, like.pooling).astype(p.dtype), is_round)
    passes = jnp.full_like(like.em_passes, constants.MOVE_PASSES)
    return _Round(like.transformed, view.X - origin[None], p, families, passes)


def _improve(
    task: Task, seen: views.Views, given: _Round, voters: Int[Array, "voters n"]
) -> tuple[Fit, Int[Array, "lanes n"], Float[Array, " lanes"], Float[Array, "lanes voters"]]:
    """Run EM. Each lane's fit, its labels, its AIC, and its agreement with each voter."""
    (transformed, X, p, families, passes), rows, rank = given, seen.plain, _rank(task)
    active = task.survey.columns.active
    found = student.fit(rows.with_values(X), p, families, seen.variances, active, passes)
    labels = found.responsibilities.argmax(1).astype(jnp.int32)
    tables = consensus.crossed(rows, labels, voters, task.m)
    aic = found.likelihood - student.n_parameters(families, task.used, rank) / rows.mass()
    aic += jnp.where(transformed, seen.log_jacobian, 0)
    sound = jnp.isfinite(aic) & ((tables[:, :, 0].sum(2) > 0.5).sum(1) == task.used)
    return found, labels, jnp.where(sound, aic / rank, _FAILED), consensus.adjusted_rand(tables)


def _scores(
    fits: Float[Array, " each"], rand: Float[Array, "each voters"], plan: Plan
) -> Float[Array, " each"]:
    return fits + rand @ jnp.full(rand.shape[1], plan.agreement / rand.shape[1], fits.dtype)


def _candidate_scores(search: _Search, plan: Plan) -> Float[Array, " voters"]:
    count = search.rand.shape[1]
    earlier = jnp.tril(search.rand[:count], -1)
    return _scores(search.fits[:count], earlier + earlier.T, plan)


def _first_best(scores: Float[Array, " each"]) -> Int[Array, ""]:
    return (scores - TIE / 10 * jnp.arange(len(scores))).argmax().astype(jnp.int32)


def _rank(task: Task) -> Float[Array, ""]:
    return task.survey.columns.active.sum(dtype=task.survey.centre.dtype)


def _overlap(rows: Rows, p: Float[Array, "m n"]) -> Float[Array, ""]:
    """The share of the weights' entropy that the responsibilities keep."""
    mass, doubt = rows.total((p @ rows.weights, entr(p) @ rows.weights))
    return doubt.sum() / (mass.sum() * entr(mass / mass.sum()).sum() + TIE)
