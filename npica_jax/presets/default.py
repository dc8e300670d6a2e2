"""The recommended preset: the smoothed algorithm on a penalised objective, from a robust start.

The start settles the bandwidths and the penalty. After that no step raises the objective.
"""

import functools

from jaxtyping import Array, Float

from .. import ica, model
from ..component import Component, chain, unchanged
from ..densities import bandwidths, shrunk
from ..ica import penalised, penalty, whitening
from ..inputs import survey
from ..starts import elliptical
from ..state import State
from . import smoothed, stopping
from .base import Preset, Steps


def objective(
    state: State, marginals: Float[Array, "m r G"], log_likelihood: Float[Array, ""]
) -> Float[Array, ""]:
    return smoothed.objective(state, marginals, log_likelihood) + penalty.total(state, marginals)


def _whiten_in_grid_units(c: Component) -> Component:
    whitened = whitening.whiten(c._replace(unmixing=c.to_grid))
    return whitened._replace(unmixing=c.scale[:, None] * whitened.unmixing, scale=c.scale)


STEPS = Steps(
    moments=whitening.moments_without_outliers,
    shrink=penalty.with_prior,
    whiten=_whiten_in_grid_units,
    bandwidths=unchanged,
    unmix=ica.as_configured(
        penalised.if_no_worse, entropy=penalised.descend, none=penalised.descend
    ),
    densities=penalised.standardise,
)

_FIRST = STEPS._replace(
    shrink=penalty.settle,
    whiten=chain(whitening.whiten, whitening.symmetric_in_standard_units, penalty.anchor),
    bandwidths=bandwidths.by_rule,
    unmix=ica.as_configured(unchanged, entropy=unchanged),
    densities=penalised.as_reference,
)

PRESET = Preset(
    survey=survey.robust,
    start=elliptical.start,
    rivals=3,
    first_steps=_FIRST._replace(shrink=functools.partial(penalty.settle, pool=True)),
    given_steps=_FIRST,
    warm_up=20,
    marginals=shrunk.marginals,
    steps=STEPS,
    objective=objective,
    stop=stopping.clusters_settle,
    predictive=model.log_marginals,
    smoothed=None,
    spare_components=True,
    from_subsample=bandwidths.for_more_rows,
)
