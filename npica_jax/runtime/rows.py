"""Weighted rows, and the one way to visit them: in blocks, with sums taken across devices.

A step needs only sums over the rows, so most of the code need not know about blocks or meshes.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from . import loops
from .linalg import fold

# The number of times that an incomplete row is completed, in a step.
FIT_DRAWS = 16
# The initialisation uses at most this many rows, which still show a cluster of one row in a
# thousand.
SUBSAMPLE = 16384
# On a CPU a block is sized to stay in the cache, yet long enough for efficient matrix products.
_BLOCK_VALUES, _SHORTEST_BLOCK, _LONGEST_BLOCK = 2**15, 1024, 4096
_MOST_VALUES = 2**22  # the most values in a block, however wide the rows
_MOST_COMPLETED = 2**25  # and the most in all the completions of its rows
_BLOCK_WITH_DRAWS = 256  # shorter, since each of these rows is completed many times
_ACCELERATED = 128  # an accelerator needs blocks this many times longer to keep its cores busy
_FEW = 8  # fewer values than this are found faster, and compile sooner, without a binary search
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread most evenly over the unit interval
_BELOW_ONE = 1 - 2**-23  # in float32


class _Scan(NamedTuple):
    sums: Any
    errors: Any  # what rounding has taken from the sums
    outputs: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """The data and their weights. Sharded rows lie along the axis `axis` of `mesh`.

    Weights count rows. An infinite weight marks traced input that was invalid.

    `sum`, `map` and `scan` call `fn(x, w, *extra)` on each block, where `x` has shape (r, block).
    The rows run along the last axis of every array in a block, since that layout vectorises well
    when r is small.
    """

    X: Float[Array, "n r"]
    weights: Float[Array, " n"]
    mesh: Any = dataclasses.field(default=None, metadata={"static": True})
    axis: Any = dataclasses.field(default=None, metadata={"static": True})
    # If every device holds all the rows, as with a subsample, the axis that the copies lie along.
    copied_along: Any = dataclasses.field(default=None, metadata={"static": True})
    # Whether many fits will follow, so that their code is worth optimising however few the rows.
    reused: bool = dataclasses.field(default=False, metadata={"static": True})
    # An upper bound on the number of missing values (NaN) in any one row.
    max_missing: int = dataclasses.field(default=0, metadata={"static": True})
    # Whether missing values are integrated out by importance sampling, or simply left out.
    draws_missing: bool = dataclasses.field(default=False, metadata={"static": True})
    # Whether a sample of missing values that has collapsed is then tempered.
    tempers: bool = dataclasses.field(default=True, metadata={"static": True})
    # How `in_groups` divides the rows: each group's `max_missing`, and its length.
    groups: tuple[tuple[int, int], ...] = dataclasses.field(default=(), metadata={"static": True})
    # How many times each row of a block will be completed, over all the components.
    completions: int = dataclasses.field(default=1, metadata={"static": True})
    labels: Int[Array, " n"] | None = None  # each row's component, or -1 if that is unknown

    def sum(self, fn: Callable[..., Any], *extra: Shaped[Array, "... n"] | None) -> Any:
        """Add up `fn` over blocks. Rows of weight zero must contribute nothing."""
        return self.scan(lambda *block: (fn(*block), None), *extra)[0]

    def map(self, fn: Callable[..., Any], *extra: Shaped[Array, "... n"] | None) -> Any:
        """Join the per-row outputs of `fn` along their last axis."""
        return self.scan(lambda *block: (None, fn(*block)), *extra)[1]

    def scan(
        self, fn: Callable[..., tuple[Any, Any]], *extra: Shaped[Array, "... n"] | None
    ) -> tuple[Any, Any]:
        """`sum` and `map` in one pass: `fn` returns (summands, per-row outputs)."""
        n, r = self.X.shape
        length = min(max(_BLOCK_VALUES // r, _SHORTEST_BLOCK), _LONGEST_BLOCK)
        most = max(_MOST_COMPLETED // (r * self.completions), 1)
        length = min(_BLOCK_WITH_DRAWS if self.draws_missing else length, _MOST_VALUES // r, most)
        # An exported function may leave n open, and then takes the rows all at once.
        if not isinstance(n, int) or n <= length:
            sums, outputs = self._in_blocks(fn, extra, 1)
        else:
            sums, outputs = lax.platform_dependent(
                cpu=lambda: self._in_blocks(fn, extra, -(-n // length)),
                default=lambda: self._in_blocks(
                    fn, extra, -(-n // min(_ACCELERATED * length, most))
                ),
            )
        return self.total(sums), outputs

    def _in_blocks(self, fn: Callable[..., Any], extra: tuple, count: int) -> tuple[Any, Any]:
        if count == 1:
            return fn(self.X.T, self.weights, *extra)
        n = len(self.X)
        size = -(-n // count)
        # It is traced once, for its shapes and for the loop. A gradient computes each block again,
        # since storing them all would take tens of times the memory.
        visit = jax.jit(jax.checkpoint(fn, prevent_cse=False))

        def block(start: Array | int, first_new: Array | int) -> tuple[Array, ...]:
            w, *rest = jax.tree.map(
                lambda a: lax.dynamic_slice_in_dim(a, start, size, -1), (self.weights, *extra)
            )
            w = jnp.where(start + jnp.arange(size) >= first_new, w, 0)
            return lax.dynamic_slice_in_dim(self.X, start, size).T, w, *rest

        def add(i: Int[Array, ""], carry: _Scan) -> _Scan:
            sums, errors, outputs = carry
            # The last block slides back to fit, and the rows that it sees again weigh nothing.
            start = jnp.minimum(i * size, n - size)
            terms, new = visit(*block(start, i * size))
            # Kahan's summation keeps float32 accurate over thousands of blocks.
            terms = jax.tree.map(jnp.subtract, terms, errors)
            totals = jax.tree.map(jnp.add, sums, terms)
            errors = jax.tree.map(lambda t, s, y: (t - s) - y, totals, sums, terms)
            put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=-1)
            return _Scan(totals, errors, jax.tree.map(put, outputs, new))

        terms, new = jax.eval_shape(lambda: visit(*block(0, 0)))
        zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), terms)
        empty = jax.tree.map(lambda a: jnp.zeros((*a.shape[:-1], n), a.dtype), new)
        sums, _, outputs = loops.fori_loop(count, add, _Scan(zeros, zeros, empty))
        return sums, outputs

    def positions(self) -> Int[Array, " n"]:
        """The index of each of this device's rows among all the rows."""
        first = 0 if self.axis is None else lax.axis_index(self.axis) * len(self.X)
        return first + jnp.arange(len(self.X))

    def mean(self, values: Float[Array, " n"]) -> Float[Array, ""]:
        return jnp.divide(*self.sum(lambda _, w, values: (w @ values, w.sum()), values))

    def total(self, local: Any) -> Any:
        """Sum a pytree across devices."""
        return local if self.axis is None else lax.psum(local, self.axis)

    def mass(self) -> Float[Array, ""]:
        """The total weight."""
        return self.total(self.weights.sum())

    def any_lack(self, count: int) -> Bool[Array, ""]:
        """Whether some row that has weight lacks this many values or more."""
        lacking = jnp.isnan(self.X).sum(1) >= count
        return self.total(jnp.where(lacking, self.weights, 0).sum()) > 0

    def least(self, local: Shaped[Array, " n *rest"]) -> Shaped[Array, "*rest"]:
        """The minimum over all rows of an array whose first axis is this device's rows."""
        value = local.min(0)
        return value if self.axis is None else lax.pmin(value, self.axis)

    def ranges(self) -> tuple[Float[Array, " r"], Float[Array, " r"]]:
        """Each column's least and greatest values, among the rows that have weight."""
        n, r = self.X.shape
        size = min(n, _MOST_VALUES // r)

        def widen(i: Int[Array, ""], bounds: Float[Array, "2 r"]) -> Float[Array, "2 r"]:
            x, w = (lax.dynamic_slice_in_dim(a, i * size, size) for a in (self.X, self.weights))
            return jnp.minimum(
                bounds, jnp.where(w[None, :, None] > 0, jnp.stack([x, -x]), jnp.inf).min(1)
            )

        none = jnp.full((2, r), jnp.inf, self.X.dtype)
        low, high = self.least(loops.fori_loop(-(-n // size), widen, none)[None])
        return low, -high

    def pick(self, mass: Float[Array, " n"], quantiles: Float[Array, " q"]) -> Float[Array, "q r"]:
        """The rows at these quantiles, in [0, 1), of a distribution over all rows."""
        # A parallel cumsum rounds unevenly; a row of no mass must still never be picked.
        cumulative = lax.cummax(jnp.where(mass > 0, jnp.cumsum(mass), 0))
        own = cumulative[-1]
        if self.axis is None:
            before, upto, total = jnp.zeros_like(own), own, own
        else:
            edges = jnp.pad(jnp.cumsum(lax.all_gather(own, self.axis)), (1, 0))
            device = lax.axis_index(self.axis)
            before, upto, total = edges[device], edges[device + 1], edges[-1]
        target = jnp.minimum(quantiles, _BELOW_ONE) * total
        method = "compare_all" if len(quantiles) < _FEW else "scan"
        index = jnp.searchsorted(cumulative, target - before, side="right", method=method)
        mine = (before <= target) & (target < upto)
        return self.total(jnp.where(mine[:, None], self.X.at[index].get(mode="clip"), 0))

    def spread(self, mass: Float[Array, " n"], count: int) -> Float[Array, "q r"]:
        """A row from each of `count` equal parts of a distribution over all rows.

        Its place in the part moves by the golden ratio, as evenly spaced rows could all be alike.
        """
        places = (np.arange(count) + (np.arange(count) * GOLDEN + 0.5) % 1) / count
        return self.pick(mass, jnp.asarray(places, mass.dtype))

    def gathered(self, local: Any) -> Any:
        """Arrays whose first axis is this device's rows, with every device's."""
        return local if self.axis is None else lax.all_gather(local, self.axis, tiled=True)

    def reweighted(self, weights: Float[Array, " n"]) -> "Rows":
        return dataclasses.replace(self, weights=weights)

    def bare(self) -> "Rows":
        """Only the values and the weights, so that a program is shared whatever else they hold."""
        return Rows(self.X, self.weights, self.mesh, self.axis)

    def with_values(self, X: Float[Array, "n r"]) -> "Rows":
        return dataclasses.replace(self, X=X)

    def nan_if_invalid(self) -> Float[Array, " n"]:
        """Zero for each valid row, and NaN for one with infinity, a forbidden NaN or a bad weight.

        Valid rows produce no NaN on the way, so `jax.debug_nans` stays quiet.
        """
        values = jnp.where(jnp.isnan(self.X), 0, self.X) if self.max_missing else self.X
        return lax.stop_gradient(fold(lax.add, 0 * values, 1) + 0 * self.weights)


def in_groups(rows: Rows, per_row: Any = None) -> list[tuple[Rows, Any]]:
    """Each group's rows, with its part of some arrays whose first axis is the rows.

    Drawing missing values costs every row of a block as much as its least complete row. With
    groups, a few very incomplete rows do not slow the others down.
    """
    whole, found = (dataclasses.replace(rows, groups=()), per_row), []
    for (most, _), index in zip(rows.groups, _group_indices(rows), strict=True):
        group, own = jax.tree.map(lambda a, i=index: a.at[i].get(mode="fill", fill_value=0), whole)
        found.append((dataclasses.replace(group, max_missing=most, draws_missing=most > 0), own))
    return found or [whole]


def ungrouped(rows: Rows, outputs: list[Any]) -> Any:
    """Put the groups' outputs, whose last axis is the rows, back in the order of the rows."""
    if not rows.groups:
        return outputs[0]
    index = jnp.concatenate(_group_indices(rows))

    def join(*parts: Array) -> Array:
        # Spare places go to an extra row. Under its flag for repeatable results, XLA on a GPU would
        # write a dropped index over another row's entry.
        empty = jnp.zeros((*parts[0].shape[:-1], len(rows.X) + 1), parts[0].dtype)
        return empty.at[..., index].set(jnp.concatenate(parts, -1))[..., :-1]

    return jax.tree.map(join, *outputs)


def _group_indices(rows: Rows) -> list[Array]:
    """The indices of each group's rows. Its spare places point past the end."""
    counts, fewest, found = jnp.isnan(rows.X).sum(1), 0, []
    for most, length in rows.groups:
        mine = (fewest <= counts) & (counts <= most)
        found.append(jnp.flatnonzero(mine, size=length, fill_value=len(counts)))
        fewest = most + 1
    return found
