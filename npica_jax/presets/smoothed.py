"""NSMM-ICA proper: a majorisation-minimisation algorithm for the smoothed objective.

Step 1 reads N_h q. Once the first iteration has set them, the bandwidths and grids stay put, and
an unmixing matrix is taken only if it lowers the majoriser.
"""

from jaxtyping import Array, Float

from .. import ica, model
from ..component import Component, chain, unchanged
from ..densities import bandwidths, kernels
from ..ica import entropy, guard, whitening
from ..inputs import survey
from ..starts import kmeans
from ..state import State
from . import stopping
from .base import Preset, Steps


def _whiten_on_the_same_grids(c: Component) -> Component:
    return whitening.whiten(c)._replace(centre=c.previous.centre, scale=c.scale)


def objective(
    state: State, marginals: Float[Array, "m r G"], log_likelihood: Float[Array, ""]
) -> Float[Array, ""]:
    # Each marginal integrates to one, so e_j integrates to its weight.
    return state.weights.sum() - log_likelihood


STEPS = Steps(
    moments=whitening.moments,
    shrink=whitening.unshrunk,
    whiten=_whiten_on_the_same_grids,
    bandwidths=unchanged,
    unmix=ica.as_configured(guard.if_no_worse, entropy=entropy.descend, none=ica.bin_sources),
    densities=kernels.estimate,
)

_FIRST = STEPS._replace(
    whiten=chain(whitening.whiten, whitening.symmetric_in_standard_units),
    bandwidths=bandwidths.by_rule,
    unmix=ica.as_configured(entropy=entropy.rotate_from_fastica),
)

PRESET = Preset(
    survey=survey.with_rounding,
    start=kmeans.start,
    rivals=0,
    first_steps=_FIRST,
    given_steps=_FIRST,
    warm_up=0,
    marginals=model.log_smoothed_marginals,
    steps=STEPS,
    objective=objective,
    stop=stopping.objective_stalls,
    predictive=model.log_smoothed_marginals,
    smoothed=None,
    spare_components=False,
    from_subsample=None,
)
