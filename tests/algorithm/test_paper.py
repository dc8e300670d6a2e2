"""The published algorithm against the R packages, a NumPy transcription and the paper's table."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

import npica_jax as npica
from experiments.paper import tone

from .. import reference
from ..common import golden, noisy, steps

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    "grid,tolerance", [({}, 1e-2), pytest.param({"grid_size": 2048}, 2e-3, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    "name,settings", [("icamix", {}), ("icamix_no_ica_h0.3", {"ica": "none", "bandwidth": 0.3})]
)
def test_matches_icamix(name, settings, grid, tolerance):
    X, start, outputs = golden(name)
    first = npica.init_from(X, start, npica.Config.paper(**settings, **grid))
    for expected in outputs.values():
        state = steps(first, X, expected["iterations"] - 1)
        np.testing.assert_allclose(
            npica.predict_proba(state, X), expected["posterior"], atol=tolerance
        )
        np.testing.assert_allclose(npica.step(state, X).weights, expected["weights"], atol=1e-3)
        np.testing.assert_allclose(state.bandwidths[:, 0], expected["bandwidth"], atol=1e-3)
        for theirs, ours in zip(expected["unmixing"], state.mixing, strict=True):
            assert npica.amari_distance(theirs, ours) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("outliers", [False, True])
def test_converges_to_the_transcription_as_the_grid_grows(outliers):
    sim = npica.simulate(1, 600, 3, 2, separation=4, sources=["t3" if outliers else "laplace"])
    X, start = sim.X.copy(), noisy(sim.labels, 0.1)
    if outliers:
        X[:3] += 50 * np.eye(3)
    exact = reference.update(X, start)
    for _ in range(2):
        exact = reference.update(X, reference.memberships(exact, X), exact)
    posterior, density = (
        reference.memberships(exact, X),
        logsumexp(reference.log_joint(exact, X), 1),
    )
    errors = []
    for size in (128, 512, 2048):
        state = steps(
            npica.init_from(X, start, npica.Config.paper(grid_size=size, ica_tol=1e-10)), X, 2
        )
        errors.append(
            [
                np.abs(npica.predict_proba(state, X) - posterior).max(),
                np.abs(npica.log_density(state, X) - density).mean(),
            ]
        )
    assert (np.diff(errors, axis=0) < 0).all()
    assert max(errors[-1]) < 2e-3


@pytest.mark.parametrize("contrast", [{"alpha": 1.7}, {"nonlinearity": "gauss"}])
def test_other_contrasts_match_the_transcription(contrast):
    X, start, _ = golden("icamix")
    state = npica.init_from(X, start, npica.Config.paper(ica_tol=1e-10, **contrast))
    for ours, exact in zip(state.unmixing, reference.update(X, start, **contrast), strict=True):
        np.testing.assert_allclose(np.abs(ours), np.abs(exact.unmixing), atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_tone_table(seed):
    X = tone.load()
    result = npica.fit(jax.random.key(seed), X, 2, npica.Config.paper(tol=1e-8))
    np.testing.assert_allclose(tone.table(result.state, X), tone.PUBLISHED, atol=2e-3)


def test_npem_keeps_raw_units():
    X, start, _ = golden("icamix")
    state = npica.init_from(X, start, npica.Config.paper(ica="none"))
    np.testing.assert_array_equal(state.unmixing, [np.eye(3)] * 2)
    members = X[start[:, 0] == 1]
    h = 0.5 * members.std(0) * len(members) ** -0.2
    np.testing.assert_allclose(state.bandwidths[0], h)
    u, shares = np.linspace(-2, 2, 9), np.full(len(members), 1 / len(members))
    exact = reference.log_kde(u, members[:, 1] - members[:, 1].mean(), shares, h[1])
    np.testing.assert_allclose(npica.marginal_density(state, u)[0, 1], np.exp(exact), atol=1e-3)
