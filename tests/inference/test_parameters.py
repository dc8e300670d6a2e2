"""`from_parameters`, against SciPy's densities."""

import io
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import npica_jax as npica

from ..common import KEY, assert_within_rounding, is_finite, near, pick

WEIGHTS, MEANS = np.array([0.3, 0.7]), np.array([[0, 0, 0], [3, -2, 1.0]])
MIXING = np.eye(3) + 0.3 * np.random.default_rng(0).normal(size=(2, 3, 3))
GIVEN = {"weights": WEIGHTS, "means": MEANS, "mixing": MIXING, "densities": "laplace"}
EXACT = {
    "gaussian": stats.norm(),
    "t3": stats.t(3, scale=3**-0.5),
    "bimodal": stats.Mixture([stats.Normal(mu=mu, sigma=0.19**0.5) for mu in (-0.9, 0.9)]),
    "laplace": stats.laplace(scale=0.5**0.5),
    "uniform": stats.uniform(-(3**0.5), 12**0.5),
    "exponential": stats.expon(-1),
}
OTHERS = stats.gumbel_r(), stats.logistic(scale=0.6), stats.skewnorm(2)  # not all of mean zero


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-9, 1, 1e12]], ids=str)
def test_smooth_sources_match_their_closed_forms(units):
    names, means, mixing = ["gaussian", "t3", "bimodal"], MEANS * units, (MIXING.mT * units).mT
    scaled = [lambda s, each=each: 7 * each.pdf(s) for each in OTHERS]
    truth = npica.from_parameters(WEIGHTS, means, mixing, [names, scaled])
    X, labels = map(np.asarray, npica.sample(KEY, truth, 2000))
    joint = np.log(WEIGHTS / abs(np.linalg.det(mixing)))[:, None] + np.zeros(2000)
    for j, exact in enumerate([[EXACT[name] for name in names], OTHERS]):
        for each, s in zip(exact, np.linalg.solve(mixing[j], (X - means[j]).T), strict=True):
            with np.errstate(over="ignore"):
                joint[j] += each.logpdf(s)
            assert stats.kstest(s[labels == j], each.cdf).pvalue > 1e-3
    np.testing.assert_allclose(npica.log_density(truth, X), special.logsumexp(joint, 0), atol=1e-3)
    np.testing.assert_allclose(
        npica.predict_proba(truth, X), special.softmax(joint.T, 1), atol=1e-3
    )
    assert labels.mean() == near(0.7, abs=0.03)


@pytest.mark.parametrize("name", EXACT)
def test_each_name_is_the_simulators_family_and_an_edge_keeps_its_mass(name):
    truth, u = npica.from_parameters([1], [[0]], [[[1]]], name), np.linspace(-8, 8, 16001)
    q, exact = np.asarray(npica.marginal_density(truth, u), float)[0, 0], EXACT[name]
    away = np.min([abs(abs(u) - edge) for edge in (0, 1, 3**0.5)], 0) > 0.03
    np.testing.assert_allclose(q[away], exact.pdf(u[away]), atol=5e-4)
    assert np.trapezoid(q * u, u) == near(np.trapezoid(exact.pdf(u) * u, u), abs=2e-3)
    sim = npica.simulate(0, 5000, 1, 1, sources=[name])
    drawn = (sim.X - sim.means)[:, 0] / sim.mixing.item()
    assert stats.kstest(drawn, exact.cdf).pvalue > 1e-3
    assert (np.interp(drawn, u, q) > exact.pdf(drawn) / 3)[abs(drawn) < 8].all()


def test_it_saves_pickles_and_goes_on():
    truth, file = npica.from_parameters(**GIVEN), io.BytesIO()
    assert truth.config == npica.Config.paper()
    np.testing.assert_allclose(truth.mixing, MIXING, atol=1e-6)
    np.testing.assert_allclose(npica.summary(truth).covariances, MIXING @ MIXING.mT, atol=2e-3)
    npica.save(file, truth)
    for copy in (npica.load(file), pickle.loads(pickle.dumps(truth))):
        chex.assert_trees_all_equal(copy, truth)
    X = npica.sample(KEY, truth, 2000)[0]
    result = npica.run(npica.step(truth, X), X)
    assert result.status == npica.Status.CONVERGED
    np.testing.assert_allclose(result.state.weights, WEIGHTS, atol=0.03)
    assert max(map(npica.amari_distance, result.state.unmixing, MIXING)) < 0.1


def test_traced_parameters_and_densities_give_the_same_or_a_status():
    def truth(weights, mixing, power):
        return npica.from_parameters(weights, MEANS, mixing, lambda s: jnp.exp(-(abs(s) ** power)))

    good = WEIGHTS, MIXING, 1.5
    bad = [(2 * WEIGHTS, MIXING, 1), (WEIGHTS, 0 * MIXING, 1), (WEIGHTS, MIXING, np.nan)]
    found = jax.jit(jax.vmap(truth))(*map(np.array, zip(good, *bad, strict=True)))
    assert list(found.status) == [npica.Status.RUNNING, *[npica.Status.INVALID_INPUT] * 3]
    assert is_finite(found)
    logs = (npica.log_density(state, MEANS + 0.5) for state in (pick(found, 0), truth(*good)))
    assert_within_rounding(*logs, 128)


@pytest.mark.parametrize(
    "changes,message",
    [
        ({"weights": [1.0]}, r"weights must have shape \(2,\)"),
        ({"weights": [1, 2]}, "sum to one"),
        ({"weights": [1.5, -0.5]}, "not be negative"),
        ({"means": MEANS[0]}, "means must have shape"),
        ({"means": MEANS * np.nan}, "means holds NaN"),
        ({"mixing": MIXING[0]}, r"mixing must have shape \(2, 3, 3\)"),
        ({"mixing": [np.eye(3), np.arange(9).reshape(3, 3)]}, r"mixing\[1\] is singular"),
        ({"mixing": 0 * MIXING}, r"mixing\[0\] is singular"),
        ({"densities": ["t3", "t3"]}, "2 lists of 3"),
        ({"densities": [["t3"] * 3, ["t3"] * 2]}, "2 lists of 3"),
        (
            {"densities": [["t3"] * 3, ["t3", "t4", "t3"]]},
            r"densities\[1\]\[1\] must be a function",
        ),
        ({"densities": lambda s: 0 * s}, "no mass"),
        ({"densities": lambda s: 1.0}, "a density for each"),
        ({"densities": stats.norm.logpdf}, "not its log"),
        ({"densities": stats.norm(0, 100).pdf}, "Put its scale in mixing"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        npica.from_parameters(**{**GIVEN, **changes})


@pytest.mark.parametrize(
    "density",
    [stats.norm(70).pdf, stats.norm(-63).pdf, stats.gamma(0.3, scale=0.3**-0.5).pdf,
     lambda s: stats.norm.pdf(s) + stats.norm.pdf(s, 200),
     lambda s: stats.norm.pdf(s) + stats.norm.pdf(s, 1, 0.002)],
    ids=["beyond the grid", "at its end", "a pole", "a far mode", "a spike"],
)  # fmt: skip
def test_a_density_that_the_grid_cannot_hold_is_refused(density):
    with pytest.raises(ValueError, match="its location in means"):
        npica.from_parameters([1], [[0]], [[[1]]], density)


@pytest.mark.parametrize("source", [stats.norm(27), stats.cauchy(), stats.lognorm(1)], ids=range(3))
def test_one_that_it_can_hold_is_sampled_from(source):
    truth = npica.from_parameters([1], [[0]], [[[1]]], source.pdf)
    assert stats.kstest(npica.sample(KEY, truth, 20_000)[0][:, 0], source.cdf).statistic < 0.02


def test_means_that_float32_blurs_are_refused():
    with pytest.raises(ValueError, match="destroy the variation in column 1"):
        npica.from_parameters([1], [[0, 1.7e9]], [np.eye(2)], "gaussian")
