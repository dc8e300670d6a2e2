"""The algorithm as Zhu and Hunter published it."""

from jaxtyping import Array, Float

from .. import ica, model
from ..component import chain
from ..densities import bandwidths, kernels
from ..ica import entropy, whitening
from ..inputs import survey
from ..starts import kmeans
from ..state import State
from . import smoothed, stopping
from .base import Preset, Steps


def objective(
    state: State, marginals: Float[Array, "m r G"], log_likelihood: Float[Array, ""]
) -> Float[Array, ""]:
    return -log_likelihood


STEPS = Steps(
    moments=whitening.moments,
    shrink=whitening.unshrunk,
    whiten=whitening.whiten_or_fail,
    bandwidths=bandwidths.by_rule,
    unmix=ica.as_configured(entropy=entropy.rotate),
    densities=kernels.estimate,
)

_FIRST = STEPS._replace(
    whiten=chain(whitening.whiten_or_fail, whitening.symmetric_in_raw_units),
    unmix=ica.as_configured(entropy=entropy.rotate_from_fastica),
)

PRESET = Preset(
    survey=survey.as_given,
    start=kmeans.start,
    rivals=0,
    first_steps=_FIRST,
    given_steps=_FIRST,
    warm_up=0,
    marginals=model.log_marginals,
    steps=STEPS,
    objective=objective,
    stop=stopping.weights_settle,
    predictive=model.log_marginals,
    smoothed=smoothed.PRESET,
    spare_components=False,
    from_subsample=None,
)
