"""The default's start: a consensus of many Student's t mixtures.

The candidates differ in their k-means seeds, in whether the columns are straightened, and in their
tails. The best fit alone is often a quirk of the data, so agreement with the others counts too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..runtime.linalg import TINY, cholesky, restrict, solve_lower
from ..runtime.rows import Rows
from ..runtime.trees import choose
from . import consensus, kmeans, relocation, student, views
from .base import TIE, Task

# A candidate costs n * r**2 per iteration, so wide data get fewer.
_CANDIDATES, _WIDE_CANDIDATES, _WIDE = 32, 16, 32
_FREEDOMS = 8.0, 50.0  # heavy-tailed, and nearly Gaussian
_STRAIGHT, _WHITE, _LIGHT = 1, 2, 4  # the bits of a candidate's number, which give its kind
_KMEANS_PASSES, _EM_PASSES = 10, 25  # a start need only find the basin
# In nats per row and column: what full agreement with all others is worth, and how far behind the
# leader a candidate has 1 / e of its vote.
_AGREEMENT, _VOTE = 0.4, 0.06
_LEAST_MASS, _FAILED = 0.5, -1e9  # in rows, and the fit of a candidate with less in a cluster


class _Search(NamedTuple):
    labels: Int[Array, "candidates n"]
    fits: Float[Array, " candidates"]  # the ICL criterion, per row and column
    agreement: Float[Array, " candidates"]  # summed adjusted Rand indices with the others
    latest: student.Fit
    kept: Float[Array, "m n"]  # memberships
    kept_fit: Float[Array, ""]


def start(
    task: Task,
    candidates: int = _CANDIDATES,
    agreement: float = _AGREEMENT,
    vote: float = _VOTE,
    straighten: bool = True,
) -> Float[Array, "m n"]:
    """The memberships of the mixture that the candidates' vote leads to.

    A rival is one candidate on the plain columns, hardly past its k-means partition.
    """
    rows, straight, jacobian, errors, gaps = views.of(task, straighten)
    m, active, r, dtype = task.m, task.survey.columns.active, len(errors), errors.dtype
    w, n, rank = rows.weights, rows.total(rows.weights.sum()), active.sum(dtype=dtype)

    count = candidates if r <= _WIDE else min(candidates, _WIDE_CANDIDATES)
    rival = task.rival > 0
    draws = jax.random.uniform(task.key, (count, m, kmeans.TRIALS), "float32").astype(dtype)

    def ranked(so_far: _Search) -> tuple[Float[Array, " candidates"], Int[Array, ""]]:
        scores = so_far.fits + agreement * so_far.agreement / count
        return scores, (scores >= scores.max() - TIE).argmax().astype(jnp.int32)

    def attempt(i: Int[Array, ""], so_far: _Search) -> _Search:
        """Each candidate; their consensus; that less a component; and that with it moved.

        One loop serves all four, so that EM is compiled once.
        """
        scores, leader = ranked(so_far)
        kind = jnp.where(i < count, i, jnp.where(i == count, leader, leader & _LIGHT))
        straightened, whitened, light = (kind & bit > 0 for bit in (_STRAIGHT, _WHITE, _LIGHT))
        view = rows.with_values(jnp.where(straightened, straight, rows.X))

        def voted() -> Float[Array, "m n"]:
            tables = consensus.crossed(rows, so_far.labels[leader], so_far.labels, m)
            return consensus.vote(tables, so_far.labels, jax.nn.softmax(scores / vote))

        j, (p, squared, *_) = relocation.least_distinct(rows, so_far.kept, task.used), so_far.latest
        seeded = functools.partial(_seeded, draws[kind], task.used, view, active, whitened)
        moved = functools.partial(relocation.move, rows, p, squared, j, i > count + 1)
        memberships = lax.switch(i - count + 1, (seeded, voted, moved))
        freedom = jnp.where(light, _FREEDOMS[1], _FREEDOMS[0]).astype(dtype)
        passes = jnp.where((i == count + 1) | rival, 1, _EM_PASSES)
        found = student.fit(view, memberships, errors, active, freedom, passes, gaps)

        p = found.memberships
        labels = p.argmax(0).astype(jnp.int32)
        hard = jax.nn.one_hot(labels, m, dtype=dtype, axis=0)
        mass, entropy = rows.total((hard @ w, -(p * jnp.log(p + TINY)).sum(0) @ w))
        fit = (found.likelihood + jnp.where(straightened, jacobian, 0) - entropy / n) / rank
        fit = jnp.where(jnp.isfinite(fit) & ((mass > _LEAST_MASS).sum() == task.used), fit, _FAILED)
        rand = consensus.adjusted_rand(consensus.crossed(rows, labels, so_far.labels, m))
        rand = jnp.where((jnp.arange(count) < i) & (i < count), rand, 0)
        better = relocation.is_rare_cluster(rows, p, j, rank) & (fit > so_far.kept_fit + TIE)
        keep = rival | (i == count) | ((i > count + 1) & better)
        return _Search(
            so_far.labels.at[i].set(labels, mode="drop"),
            so_far.fits.at[i].set(fit, mode="drop"),
            (so_far.agreement + rand).at[i].set(rand.sum(), mode="drop"),
            found,
            *choose(keep, (p, fit), (so_far.kept, so_far.kept_fit)),
        )

    zeros, none = jnp.zeros(count, dtype), jnp.zeros((m, len(w)), dtype)
    blank = student.Fit(none, none, n, n, jnp.int32(0))
    first = _Search(jnp.zeros((count, len(w)), jnp.int32), zeros, zeros, blank, none, n)
    begin = task.rival % 2 * _WHITE
    last = lax.fori_loop(begin, jnp.where(rival, begin + 1, count + 3), attempt, first)
    # Should EM from the vote empty a component, and no move mend that, the leader stands.
    leader = ranked(last)[1]
    led = jax.nn.one_hot(last.labels[leader], m, dtype=dtype, axis=0)
    emptied = ~rival & (last.kept_fit == _FAILED) & (last.fits[leader] > _FAILED)
    return jnp.where(emptied, led, last.kept)


def _seeded(
    draws: Float[Array, "m trials"],
    used: Int[Array, ""],
    rows: Rows,
    active: Bool[Array, " r"],
    whitened: Bool[Array, ""],
) -> Float[Array, "m n"]:
    """k-means. Standardising suits round clusters; whitening finds long ones side by side."""
    eye, z, w = jnp.eye(len(active), dtype=rows.X.dtype), rows.X.T, rows.weights
    scatter, n = rows.total(((z * w[None]) @ z.T, w.sum()))
    correlations = restrict(scatter / n + student.RIDGE * eye, active)
    metric = solve_lower(cholesky(jnp.where(whitened, correlations, eye)), eye)
    view = rows.with_values(rows.X @ metric.T)
    return kmeans.assign(kmeans.kmeans(draws, used, view, _KMEANS_PASSES), view.X.T, rows.labels)
