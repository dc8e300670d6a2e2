"""Gross outliers, and codes such as -999. The default leaves out the rows that hold them.

One such cell lies far out along every source, so it would widen a component in every column. The
initialisation sets each column's limits. They then stay as they are, so steps still descend.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..algorithm.whitening import outlier_limit
from ..inputs import column_stats
from ..inputs.column_stats import OUTLYING_ROWS, Moments, described, no_limits
from ..runtime import loops
from ..runtime.compiling import on_rows
from ..runtime.loops import choose
from ..runtime.rows import Rows
from ..state import ColumnStats, Limits
from . import errors

_ROBUST_ROUNDS = 3  # the last round finds outliers that a larger one hid
# A code lies this many times further from the other values than nine tenths of them spread.
_FAR = 5
_MOST_CODES = 3  # at each end of a column
_TIED = 2.5  # more rows than this share each code; fewer are gross outliers, or a rare cluster


def robust(rows: Rows, unmixed: bool) -> ColumnStats:
    """Describe the columns and the errors in their cells, leaving out gross outliers."""
    sample, n = errors.sketch(rows), rows.mass()
    codes = of_codes(rows, sample)

    def refine(_: Int[Array, ""], last: tuple[Moments, Limits]) -> tuple[Moments, Limits]:
        moments = column_stats.moments(left_out(rows, last[1]))
        return moments, narrowed(codes, *moments, n)

    moments, limits = loops.fori_loop(_ROBUST_ROUNDS, refine, (Moments(*codes[:2]), codes))
    rows = left_out(rows, limits)
    found = described(rows, moments, unmixed)
    found = found._replace(limits=only_in(limits, found.columns.active))
    return errors.with_ties(rows, sample, found)


def left_out(rows: Rows, limits: Limits) -> Rows:
    """Give no weight to the rows beyond the limits, unless they are the majority."""
    beyond = ((limits.low[None] > rows.X) | (limits.high[None] < rows.X)).any(1)
    kept = rows.reweighted(jnp.where(beyond, 0, rows.weights))
    return rows.reweighted(jnp.where(2 * kept.mass() > rows.mass(), kept.weights, rows.weights))


@on_rows()
def mass_within(rows: Rows, limits: Limits) -> Float[Array, ""]:
    return left_out(rows, limits).mass()


def of_codes(rows: Rows, sample: Float[Array, "sketch r"]) -> Limits:
    """The limits that cut off each column's codes, given a sorted sample of it.

    Codes that are common, or that all the columns have, may well be a cluster, and so are kept.
    """
    size, half, n = len(sample), len(sample) // 2, rows.mass()
    # The sample may miss a rare code, so the columns' very ends are counted among all the rows.
    extremes = jnp.stack(rows.ranges())
    counts = rows.sum(lambda x, w: (x[None] == extremes[..., None]).astype(w.dtype) @ w).ravel()
    sample = jnp.vstack([extremes[:1], sample[1:-1], extremes[1:]])
    ends = jnp.hstack([sample, -sample[::-1]])  # each column from its low end, then from its high
    values, below = ends[1 : half + 1], jnp.arange(1, half + 1, dtype=n.dtype)[:, None]
    gaps, spread = values - ends[:half], ends[None, size - size // 10] - values
    distinct = jnp.cumsum(gaps > 0, 0, n.dtype)
    seen = jnp.where(distinct == 1, counts[None], below * jnp.minimum(n / size, 1))
    cut = (
        (distinct <= _MOST_CODES)
        & (seen > _TIED * distinct)
        & (spread > 0)
        & (gaps > _FAR * spread)
    )
    shares = jnp.where(distinct == 1, counts[None] / n, below / size)
    share = jnp.where(cut, shares, 0).max(0).reshape(2, -1).sum(0)
    cut &= jnp.tile(share <= OUTLYING_ROWS, 2)[None] & (share == 0).any()
    low, high = jnp.where(cut, values - gaps / 2, -jnp.finfo(n.dtype).max).max(0).reshape(2, -1)
    return Limits(low, -high, share)


def narrowed(
    limits: Limits, centre: Float[Array, " r"], scale: Float[Array, " r"], n: Float[Array, ""]
) -> Limits:
    """Also cut off gross outliers. The rows of a small, distant cluster are not among them."""
    reach = jnp.where(scale > 0, jnp.sqrt(outlier_limit(n)) * scale, jnp.inf)
    low, high = jnp.maximum(limits.low, centre - reach), jnp.minimum(limits.high, centre + reach)
    return limits._replace(low=low, high=high)


def for_more_rows(limits: Limits, ratio: Float[Array, ""]) -> Limits:
    """Among this many times as many rows, an outlier must lie further out. A code stays one."""
    (low, high, codes), widest = limits, no_limits(limits.low)
    more = jnp.where(codes > 0, 0, (high / 2 - low / 2) * (jnp.sqrt(jnp.maximum(ratio, 1)) - 1))
    return Limits(jnp.maximum(low - more, widest.low), jnp.minimum(high + more, widest.high), codes)


def only_in(limits: Limits, columns: Bool[Array, " r"]) -> Limits:
    return Limits(
        *(jnp.where(columns, *both) for both in zip(limits, no_limits(limits.low), strict=True))
    )


def unless_a_class(rows: Rows, classes: Float[Array, "n m"], limits: Limits) -> Limits:
    """No limits, if they would take most rows from one of the classes that the user gave."""
    kept, mass = rows.total((left_out(rows, limits).weights @ classes, rows.weights @ classes))
    return choose((2 * kept >= mass).all(), limits, no_limits(limits.low))
