"""Columns on scales of their own: applying a transformation, undoing it, and choosing one.

A column's candidates are compared by a likelihood in the column's own units, which has two parts.

- The column alone, under a mixture of two Gaussians. Under one Gaussian, two clusters of unequal
  size would look like a skewed column.
- Its linear relations with the other columns, which a transformation may reveal or may spoil.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..runtime import loops
from ..runtime.compiling import compiled, on_rows
from ..runtime.linalg import TINY, restrict, whitener
from ..runtime.rows import Rows
from ..state import Transformation
from . import arrays

NONE, LOG, SHIFTED_LOG, ARCSINH = KINDS = range(4)  # the kinds; saved models hold these numbers
_FORMULAS = "x", "log(x)", "log(x + {:g})", "arcsinh(x / {:g})"
# A column's candidates are none, the log, and an arcsinh for each of these quantiles of its nonzero
# magnitudes as the cofactor. Half of the first is the log's shift, so zeros stay near the rest.
_COFACTORS = 0.05, 0.25, 0.5, 0.85
_CANDIDATES = {None: [0], "log": [1], "arcsinh": [2, 3, 4, 5], "auto": [0, 1, 2, 3, 4, 5]}
# A transformation must gain this many nats a row, and one nat in all. With the second number, it
# clearly helps: that is about what it gains on an exponential column.
_MARGIN, _CLEAR_GAIN = 0.01, 0.1
_SKEWED = 1  # it helps clearly only a column of this much skewness
_SAMPLE, _QUANTILES = 1024, 256  # the rows that are judged, and the points that stand for a column
_MOST_TIED = 0.1  # one value counts for at most this share of its column
_CUTS, _EM_PASSES = (0.1, 0.5, 0.9), 15  # EM starts from a cut at each of these quantiles
_LEAST_VARIANCE = 1e-8  # of a Gaussian, as a share of the column's
_GROUP = 48  # relations are judged among at most this many neighbouring columns
_RIDGE = 1e-4  # an exact relation counts as one that leaves this share of a variance
_SWEEPS = 2  # over the columns, each of which takes its best candidate given the others'


def forward(
    X: Float[Array, "*each"], t: Transformation
) -> tuple[Float[Array, "*each"], Float[Array, "*each"]]:
    """The transformed values, and the logs of their slopes. The columns are on the last axis.

    A value that has no log is taken for a small one. NaN and infinity stay as they are.
    """
    kind, c = (jnp.broadcast_to(a, X.shape) for a in t[:2])
    is_log = jnp.isfinite(X) & jnp.broadcast_to(logged(t), X.shape)
    is_arcsinh = jnp.isfinite(X) & (kind == ARCSINH)
    logs = jnp.log(jnp.where(is_log & ~outside(X, t), _shifted(X, t), c))
    x = jnp.where(is_arcsinh, X, 0)
    largest = jnp.finfo(X.dtype).max / 2
    Y = jnp.where(is_arcsinh, jnp.arcsinh(jnp.clip(x / c, -largest, largest)), X)
    slopes = jnp.where(is_arcsinh, -jnp.log(jnp.hypot(x, c)), 0)
    return jnp.where(is_log, logs, Y), jnp.where(is_log, -logs, slopes)


def outside(X: Float[Array, "*each"], t: Transformation) -> Bool[Array, "*each"]:
    """Whether each value lies outside its column's support."""
    return jnp.broadcast_to(logged(t), X.shape) & (_shifted(X, t) <= 0)


def logged(t: Transformation) -> Bool[Array, "..."]:
    return (t.kind == LOG) | (t.kind == SHIFTED_LOG)


def _shifted(X: Float[Array, "*each"], t: Transformation) -> Float[Array, "*each"]:
    return X + jnp.broadcast_to(jnp.where(t.kind == SHIFTED_LOG, t.constant, 0), X.shape)


@compiled
def backward(Y: Float[Array, "*each"], t: Transformation) -> Float[Array, "*each"]:
    """Undo `forward`. A column that was never negative gets zero for a negative value."""
    kind, c, nonnegative = (jnp.broadcast_to(a, Y.shape) for a in t)
    largest = jnp.finfo(Y.dtype).max
    y = jnp.clip(Y, -np.log(largest) + 1, np.log(largest) - 1)
    X = jnp.clip(
        lax.select_n(kind, Y, jnp.exp(y), jnp.exp(y) - c, c * jnp.sinh(y)), -largest, largest
    )
    return jnp.where(nonnegative & (X < 0), 0, X)


def applied(rows: Rows, t: Transformation | None) -> Rows:
    return rows if t is None else rows.with_values(forward(rows.X, t)[0])


@on_rows(row_axis=0)
def of_rows(rows: Rows, t: Transformation) -> tuple[Float[Array, "n r"], Float[Array, "n 1"]]:
    """The transformed rows, and the log Jacobian of each one's observed values."""
    Y, slopes = forward(rows.X, t)
    return Y, slopes.sum(1, keepdims=True)


def formulas(t: Transformation | None, r: int) -> tuple[str, ...]:
    if t is None:
        return _FORMULAS[:1] * r
    kinds, constants = np.asarray(t.kind).tolist(), np.asarray(t.constant).tolist()
    return tuple(
        _FORMULAS[k].format(float(f"{c:.2g}")) for k, c in zip(kinds, constants, strict=True)
    )


class Choice(NamedTuple):
    transformation: Transformation
    clearly_helps: Bool[Array, " r"]


@on_rows()
def choose(rows: Rows, *, wanted: tuple[str | None, ...]) -> Choice:
    """Each column's transformation, of the kind that is `wanted` for it."""
    rows, r = lax.stop_gradient(rows), len(wanted)
    seen = (rows.weights > 0)[:, None] & ~jnp.isnan(rows.X)
    lowest, sample = (
        rows.least(jnp.where(seen, rows.X, jnp.inf)),
        rows.spread(rows.weights, _SAMPLE),
    )
    automatic: Any = np.array([name == "auto" for name in wanted])
    candidates = jax.vmap(_candidates, (1, 0, 0))(sample, lowest, automatic)
    allowed: Any = np.array([np.isin(_CANDIDATES["auto"], _CANDIDATES[name]) for name in wanted])
    picks, helps = jnp.asarray(allowed.argmax(1)), jnp.zeros(r, bool)
    if allowed.sum() > r:
        n = jnp.minimum(rows.mass(), _SAMPLE)
        allowed = jnp.asarray(allowed).at[:, 1].set(allowed[:, 1] & (~automatic | (lowest >= 0)))
        # The last group slides back to fit, so some columns may be judged twice.
        count = -(-r // _GROUP)
        size = -(-r // count)
        groups = np.minimum(np.arange(count) * size, r - size)[:, None] + np.arange(size)
        given = jax.tree.map(lambda a: a[groups], (sample.T, candidates, allowed))
        place = np.unique(groups, return_index=True)[1]
        picks, helps = (a.ravel()[place] for a in lax.map(lambda g: _best(n, *g), given))
    return Choice(jax.tree.map(lambda a: a[np.arange(r), picks], candidates), helps)


def clearly_helped(rows: Rows) -> Bool[np.ndarray, " r"]:
    """For each column of these concrete rows, whether "auto" would clearly help it."""
    some = arrays.some_rows(np.asarray(rows.X)[np.asarray(rows.weights) > 0])
    z = np.nan_to_num(some - np.nansum(some, 0) / np.maximum(np.isfinite(some).sum(0), 1))
    z /= abs(z).max(0) + TINY
    skewed = abs((z**3).mean(0)) > _SKEWED * (z**2).mean(0) ** 1.5
    if not skewed.any():  # this saves most tables a second of compiling in their first summary
        return skewed
    return skewed & np.asarray(
        choose(rows.bare(), wanted=("auto",) * rows.X.shape[1]).clearly_helps
    )


def _candidates(
    x: Float[Array, " sample"], lowest: Float[Array, ""], automatic: Bool[Array, ""]
) -> Transformation:
    """One column's candidates. Their constants have two digits, so that they can be reported."""
    sizes = jnp.sort(jnp.where(abs(x) > 0, abs(x), jnp.inf))
    count = jnp.isfinite(sizes).sum().astype(x.dtype)
    c = sizes[(jnp.asarray(_COFACTORS, x.dtype) * count).astype(jnp.int32)]
    # A later row may hold a zero, so "auto" shifts every log, if only by half the least value.
    shift = jnp.where(automatic & (lowest > 0), lowest, c[0]) / 2
    c = jnp.concatenate([c[:1], shift[None], c])
    c = jnp.where(jnp.isfinite(c) & (c > TINY), c, 1)
    unit = 10 ** (jnp.floor(jnp.log10(c)) - 1)
    log = jnp.where((lowest <= 0) | automatic, SHIFTED_LOG, LOG)
    kinds = jnp.array([NONE, log, *[ARCSINH] * len(_COFACTORS)], jnp.int32)
    return Transformation(kinds, jnp.round(c / unit) * unit, jnp.full(len(c), lowest >= 0))


def _best(
    n: Float[Array, ""],
    columns: Float[Array, "group sample"],
    candidates: Transformation,
    allowed: Bool[Array, "group 6"],
) -> tuple[Int[Array, " group"], Bool[Array, " group"]]:
    """Each column's best candidate, and whether that clearly helps. There are n distinct rows."""
    index = jnp.arange(len(columns))
    fits, z = jax.vmap(_judged)(columns, candidates)
    varies = jnp.nanmax(columns, 1) > jnp.nanmin(columns, 1)
    gains = jnp.where(varies[:, None], jnp.nan_to_num(fits - fits[:, :1], posinf=0, neginf=0), 0)
    margins = jnp.where(candidates.kind == NONE, 0, _MARGIN + 1 / n)
    gains = jnp.where(allowed, gains - margins, -jnp.inf)
    correlations = jnp.einsum("ais,bjs->aibj", z, z) / _SAMPLE
    ridge = jnp.where(n > 3 * len(index), _RIDGE, len(index) / n)  # few rows relate by chance

    def whitener_of(picks: Int[Array, " group"], among: Bool[Array, " group"]) -> Array:
        chosen = correlations[index, picks][:, index, picks]
        return whitener(restrict(jnp.fill_diagonal(chosen, 1 + ridge, inplace=False), among))

    def improve(i: Int[Array, ""], picks: Int[Array, " group"]) -> Int[Array, " group"]:
        k = i % len(index)
        with_others = jnp.where((index != k)[:, None], correlations[index, picks, k], 0)
        explained = ((whitener_of(picks, index != k) @ with_others) ** 2).sum(0)
        rest = jnp.maximum(1 + ridge - explained, ridge)
        return picks.at[k].set((gains[k] - jnp.log(rest) / 2).argmax())

    def climbed(picks: Int[Array, " group"]) -> tuple[Int[Array, " group"], Float[Array, ""]]:
        picks = loops.fori_loop(_SWEEPS * len(index), improve, picks)
        related = jnp.log(jnp.diagonal(whitener_of(picks, index >= 0))).sum()
        return picks, gains[index, picks].sum() + related

    # Closely related columns can change only together, so all of them also start from none, and
    # from the log.
    starts = jnp.stack([gains.argmax(1), allowed.argmax(1), 1 + allowed[:, 1:].argmax(1)])
    ends, scores = jax.vmap(climbed)(starts)
    picks = ends[jnp.nan_to_num(scores, nan=-jnp.inf).argmax()]
    return picks, gains[index, picks] > _CLEAR_GAIN


def _judged(
    x: Float[Array, " sample"], candidates: Transformation
) -> tuple[Float[Array, " 6"], Float[Array, "6 sample"]]:
    """One column's mean log likelihood under each candidate, and its standardised values."""
    points, shares = _untied(x)
    seen = jnp.isfinite(x).astype(x.dtype)

    def one(t: Transformation) -> tuple[Float[Array, ""], Float[Array, " sample"]]:
        y, slopes = forward(jnp.concatenate([points, x]), t)
        z, scale = _standardised(y[:_QUANTILES], shares)
        fits = jax.vmap(_two_gaussians, (None, None, 0))(z, shares, jnp.asarray(_CUTS, z.dtype))
        fit = fits.max() + shares @ slopes[:_QUANTILES] - jnp.log(scale)
        return fit, _standardised(y[_QUANTILES:], seen / seen.sum())[0]

    return jax.vmap(one)(candidates)


def _untied(x: Float[Array, " sample"]) -> tuple[Float[Array, " q"], Float[Array, " q"]]:
    """A column's quantiles, and the share that each counts for.

    Equal values could be squeezed together at no cost, and the Jacobian would reward that. So they
    are spread over the interval that they were rounded from, and very many count for less.
    """
    values, count = jnp.sort(x), jnp.isfinite(x).sum(dtype=jnp.int32)
    ranks = (jnp.arange(_QUANTILES, dtype=x.dtype) + 0.5) / _QUANTILES * count.astype(x.dtype)
    own = values[ranks.astype(jnp.int32)]
    first = (values[None] < own[:, None]).sum(1, dtype=jnp.int32)
    after = (values[None] <= own[:, None]).sum(1, dtype=jnp.int32)
    low, high = (own / 2 + values[jnp.clip(i, 0, count - 1)] / 2 for i in (first - 1, after))
    tied = (after - first).astype(x.dtype)
    shares = jnp.minimum(_MOST_TIED * count.astype(x.dtype) / tied, 1)
    return low + (ranks - first.astype(x.dtype)) / tied * (high - low), shares / shares.sum()


def _standardised(y: Float[Array, " q"], shares: Float[Array, " q"]) -> tuple[Array, Array]:
    """Also return the standard deviation. A value of no share, or a constant one, becomes zero."""
    y = jnp.where(shares > 0, y, 0)
    y = jnp.where(shares > 0, y - shares @ y, 0)
    unit = abs(y).max() + TINY  # so that squares stay finite
    scale = unit * jnp.sqrt(shares @ (y / unit) ** 2 + TINY)
    return jnp.nan_to_num(y / scale), scale


def _two_gaussians(
    z: Float[Array, " q"], shares: Float[Array, " q"], at: Float[Array, ""]
) -> Float[Array, ""]:
    """The mean log likelihood of sorted values, less a constant, by EM from this cut."""

    def again(_: Int[Array, ""], joint: Float[Array, "2 q"]) -> Float[Array, "2 q"]:
        p = jax.nn.softmax(joint, 0) * shares[None]
        mass = p.sum(1, keepdims=True) + TINY
        squares = (z[None] - p @ z[:, None] / mass) ** 2
        variances = (p * squares).sum(1, keepdims=True) / mass + _LEAST_VARIANCE
        return jnp.log(mass * lax.rsqrt(variances)) - squares / variances / 2

    upper = jnp.cumsum(shares) > at
    cut = jnp.where(jnp.stack([~upper, upper]), jnp.zeros_like(z)[None], -jnp.inf)
    return shares @ jax.nn.logsumexp(loops.fori_loop(_EM_PASSES, again, cut), 0)
