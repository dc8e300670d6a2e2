"""The way to a first state: a survey of the columns, responsibilities, and their moments."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..runtime.rows import Rows
from .survey import Survey

# Scores this close count as equal and the earlier start wins, so that rounding error does not
# choose between relabellings of one solution.
TIE = 1e-4


class Task(NamedTuple):
    key: PRNGKeyArray
    m: int
    used: Int[Array, ""]  # components; the rest of the m are unused, and get no rows
    survey: Survey
    rows: Rows
    sample: Any  # `Rows` of another length: the same, or a subsample small enough to search


class Starts(NamedTuple):
    """Responsibilities to begin from. A rough start must clearly beat the fitted ones before it."""

    responsibilities: Float[Array, "starts m n"]
    n_tried: Int[Array, ""]  # how many of them are worth trying
    n_fitted: Any = 1  # how many of those come from a fitted mixture
