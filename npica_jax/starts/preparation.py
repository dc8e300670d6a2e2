"""What all the starts of a fit share. Its program serves every `Config` that surveys alike."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..inputs.survey import Survey, Surveyor
from ..reading import filling
from ..runtime.compiling import on_rows
from ..runtime.rows import Rows


class Shared(NamedTuple):
    survey: Survey
    used: Int[Array, ""]  # the number of components; any more in the arrays are spare
    valid: Bool[Array, ""]


def prepare(rows: Rows, used: int, surveyor: Surveyor, unmixed: bool) -> tuple[Rows, Shared]:
    """The rows with their weights as counts, and what the starts need to know of them."""
    weights, shared = _prepare(rows, np.int32(used), surveyor=surveyor, unmixed=unmixed)
    return rows.reweighted(weights), shared


def anticipate(rows: Rows, surveyor: Surveyor, unmixed: bool) -> Shared:
    """Begin compiling `prepare`, and return the shapes of what it finds."""
    return _prepare.anticipate(rows, np.int32(0), surveyor=surveyor, unmixed=unmixed)[1]


@on_rows(row_axis=(0, None))
def _prepare(
    rows: Rows, used: Int[Array, ""], *, surveyor: Surveyor, unmixed: bool
) -> tuple[Float[Array, " n"], Shared]:
    valid = rows.valid() & (rows.total((rows.weights > 0).sum()) >= jnp.maximum(used, 2))
    rows = rows.counted()
    survey = filling.surveyed(surveyor, rows, unmixed)
    return rows.weights, Shared(survey, used, valid & survey.columns.active.any())
