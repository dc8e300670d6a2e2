"""The recommended preset: shrunk covariances, cross-validated densities and a robust start."""

from .. import ica, model
from ..component import Component, Rule, chain
from ..densities import bandwidths, cross_validation, kernels
from ..ica import entropy, shrinkage, whitening
from ..inputs import survey
from ..starts import elliptical
from . import scoring, stopping
from .base import Preset, Steps


def steps(densities: Rule) -> tuple[Steps, Steps]:
    """The first and the later steps, around a rule for Step 4 that also leaves pilots."""
    rotate = entropy.rotate_by_pilot(densities)

    def first_pilots(c: Component) -> Component:
        return densities(ica.bin_sources(c))

    later = Steps(
        moments=shrinkage.robust_moments,
        shrink=shrinkage.toward_pooled,
        whiten=whitening.whiten,
        bandwidths=bandwidths.by_rule,
        unmix=ica.as_configured(entropy=rotate),
        densities=densities,
    )
    first = later._replace(
        whiten=chain(whitening.whiten, whitening.symmetric_in_standard_units),
        unmix=ica.as_configured(entropy=chain(first_pilots, rotate)),
    )
    return first, later


FIRST_STEPS, STEPS = steps(cross_validation.estimate)

PRESET = Preset(
    survey=survey.robust,
    start=elliptical.start,
    first_steps=FIRST_STEPS,
    marginals=model.log_marginals,
    steps=STEPS,
    kernel=kernels.separate,
    objective=scoring.negative_log_likelihood,
    stop=stopping.objective_stalls,
    score=scoring.penalised,
    n_restarts=3,
    restarts_on_subsample=True,
)
