"""The parts of the initialisation: column statistics, first responsibilities and their moments."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..runtime.rows import Rows
from .column_stats import ColumnStats

# Scores this close count as equal and the earlier start wins, so that rounding error does not
# choose between relabellings of one solution.
TIE = 1e-4


class Task(NamedTuple):
    key: PRNGKeyArray
    m: int
    used: Int[Array, ""]  # the number of components that get rows; the others are unused
    stats: ColumnStats
    rows: Rows
    sample: Any  # the `Rows` to run k-means on: all of them, or a subsample


class Starts(NamedTuple):
    """Sets of responsibilities to start from, in order of preference."""

    responsibilities: Float[Array, "starts m n"]
    n_tried: Int[Array, ""]  # how many of them are worth trying
