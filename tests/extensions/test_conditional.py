"""Some columns given the others, against quadrature and closed forms."""

import jax
import numpy as np
import pytest
from scipy import stats

import npica_jax as npica
from experiments.comparisons import conditionals
from npica_jax.estimator import NPICAMixture

from ..common import KEY, assert_within_rounding, near, noisy

SIM = npica.simulate(2, 500, 3, 2, separation=4)
START, GIVEN = noisy(SIM.labels, 0.02), np.array([True, False, True])
AXIS = np.linspace(-15, 15, 3001)


def along_the_middle_column(state, x):
    """The conditional density at `AXIS`, and the density of the other two, by quadrature."""
    density = np.exp(np.asarray(npica.log_density(state, np.where(GIVEN, x, AXIS[:, None]))))
    return density / np.trapezoid(density, AXIS), np.trapezoid(density, AXIS)


@pytest.mark.slow
@pytest.mark.parametrize("ica,worst", [("entropy", 0.03), ("none", 2e-3)])
def test_against_quadrature(ica, worst):
    state, X = npica.init_from(SIM.X, START, npica.Config(ica=ica)), SIM.X[:12]
    densities, others = zip(*(along_the_middle_column(state, x) for x in X), strict=True)
    expected = np.asarray(npica.log_density(state, X)) - np.log(others)
    np.testing.assert_allclose(npica.log_density(state, X, given=GIVEN), expected, atol=worst)

    draws = np.asarray(npica.impute(state, np.where(GIVEN, X, np.nan), key=KEY, n_draws=4000))
    assert (draws[..., GIVEN] == X[:, GIVEN].astype("f4")).all()
    for values, density in zip(draws[..., 1].T, densities, strict=True):
        upto = np.interp(values, AXIS, np.cumsum(density) / density.sum())
        assert stats.kstest(upto, "uniform").statistic < 0.035  # chance gives 0.03 once in 700


@pytest.mark.slow
def test_two_columns_of_a_gaussian_given_the_third():
    A = np.array([[1, 0, 0], [0.8, 0.6, 0], [-0.5, 1, 2]])
    truth, X = npica.from_parameters([1], [[0, 0, 0]], [A], "gaussian"), SIM.X[:5] / 3
    exact = [stats.multivariate_normal(x[0] * A[1:, 0], A[1:, 1:] @ A[1:, 1:].T) for x in X]
    logs = [each.logpdf(x[1:]) for each, x in zip(exact, X, strict=True)]
    given = np.array([True, False, False])
    for function in (npica.log_density, jax.jit(npica.log_density)):
        np.testing.assert_allclose(function(truth, X, given=given), logs, atol=0.01)
    slopes = jax.grad(lambda X: npica.log_density(truth, X, given=given).sum())(X.astype("f4"))
    residuals = X[:, 1:] - X[:, :1] * A[1:, 0]
    expected = residuals @ np.linalg.inv(exact[0].cov) @ np.column_stack([A[1:, 0], -np.eye(2)])
    np.testing.assert_allclose(slopes, expected, atol=0.03)

    rows = np.array([[1, np.nan, np.nan], [1, np.nan, np.nan], [np.nan] * 3, [1, 2, 3]])
    first, twin, empty, whole = np.swapaxes(npica.impute(truth, rows, key=KEY, n_draws=8000), 0, 1)
    np.testing.assert_allclose(first.mean(0), A[:, 0], atol=0.08)
    np.testing.assert_allclose(np.cov(first[:, 1:].T), exact[0].cov, atol=0.25)
    np.testing.assert_allclose(np.cov(empty.T), A @ A.T, atol=0.25)
    assert np.corrcoef(first[:, 1], twin[:, 1])[0, 1] == near(0, abs=0.04)
    assert (whole == rows[3:].astype("f4")).all()


def test_nothing_or_everything_given_and_a_missing_value_besides():
    state = npica.init_from(SIM.X, START, npica.Config(missing="marginalise"))
    X, none = SIM.X[:12] * [1, 1, np.nan], np.zeros(3, bool)
    whole = npica.log_density(state, X)
    assert_within_rounding(npica.log_density(state, X, given=none), whole, 12)
    np.testing.assert_allclose(npica.log_density(state, X, given=~none), 0, atol=1e-5)
    expected = whole - npica.log_density(state, X * [1, np.nan, 1])
    np.testing.assert_allclose(npica.log_density(state, X, given=GIVEN), expected, atol=1e-5)


@pytest.mark.slow
def test_draws_are_the_same_under_jit_and_vmap(x64):
    state, X = npica.init_from(SIM.X, START), SIM.X[:12].copy()
    assert (npica.impute(state, X, key=KEY, n_draws=1) == X[None]).all()
    X[::2, 0], keys = np.nan, jax.random.split(KEY, 2)
    traced = jax.jit(jax.vmap(lambda key, X: npica.impute(state, X, key=key, n_draws=3), (0, None)))
    expected = [npica.impute(state, X, key=key, n_draws=3) for key in keys]
    np.testing.assert_allclose(traced(keys, X), expected, atol=1e-9)
    assert (expected[0] != expected[1]).any()


@pytest.mark.slow
def test_the_estimator_and_refusals():
    model = NPICAMixture(2, random_state=0).fit(SIM.X + 1e9)
    state, X = model.state_, SIM.X[:12] + 1e9
    expected = npica.log_density(state, X - model.offset_, given=GIVEN)
    assert model.score(X, given=list(GIVEN)) == near(expected.mean(), abs=1e-5)
    X[:, 1] = np.nan
    draws = model.impute(X, n_draws=4000)
    np.testing.assert_allclose(draws.mean(0), model.impute(X), rtol=0, atol=0.15)
    for call, message in [
        (lambda: npica.log_density(state, SIM.X, given=[0, 1, 2]), "given must be booleans"),
        (lambda: npica.log_density(state, SIM.X, given=GIVEN[:2]), r"shape \(3,\)"),
        (lambda: npica.impute(state, SIM.X, key=KEY), "both key and n_draws"),
        (lambda: npica.impute(state, SIM.X, n_draws=3), "both key and n_draws"),
        (lambda: npica.impute(state, SIM.X, key=0, n_draws=3), "JAX random key"),
        (lambda: npica.impute(state, SIM.X, key=KEY, n_draws=0), "n_draws must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_a_sample_that_collapses_is_tempered():
    assert conditionals.density_error(10, 20) < 0.15
    found = conditionals.imputed(10, 20)
    assert 0.86 < found["coverage of 90%"] < 0.94
    assert found["error of the means"] < 1


@pytest.mark.slow
def test_tempered_rows_have_gradients_show_progress_and_stand_alone(x64, usual_promotion, capsys):
    A = npica.simulate(0, 1, 12, 2).mixing
    truth = npica.from_parameters([0.5, 0.5], np.zeros((2, 12)), A, "bimodal")
    X, given = np.array(npica.sample(KEY, truth, 70)[0]), np.arange(12) > 5
    logs = npica.log_density(truth, X, given=given, progress=True)
    assert "70/70" in capsys.readouterr().err
    np.testing.assert_allclose(npica.log_density(truth, X[:3], given=given), logs[:3], atol=1e-8)
    rows = np.where(given, X, np.nan)
    np.testing.assert_allclose(
        *(npica.impute(truth, rows, key=KEY, n_draws=2, progress=shown) for shown in (True, False))
    )

    # The exact marginal is a mixture of Gaussians, one for each choice of modes.
    modes = 0.9 - 1.8 * (np.arange(2**12)[:, None] >> np.arange(12) & 1)

    def exact(x):
        each = (
            jax.scipy.stats.multivariate_normal.logpdf(modes @ B.T, x[6:], 0.19 * B @ B.T)
            for B in A[:, 6:]
        )
        return jax.nn.logsumexp(jax.numpy.stack(list(each)))

    def marginal(X):
        return (npica.log_density(truth, X) - npica.log_density(truth, X, given=given)).sum()

    found, expected = jax.grad(marginal)(X[:16]), np.stack([jax.grad(exact)(x) for x in X[:16]])
    assert np.linalg.norm(found - expected) < 0.35 * np.linalg.norm(expected)


def test_a_rare_value_is_imputed_at_its_rate():
    def flag(s):
        return 0.97 * stats.norm.pdf(s, -0.18, 0.1) + 0.03 * stats.norm.pdf(s, 5.7, 0.1)

    truth = npica.from_parameters([1], [[0] * 3], [np.eye(3)], [["gaussian", "laplace", flag]])
    row = [[0.5, -1, np.nan]]
    assert npica.impute(truth, row)[0, 2] == near(0, abs=0.03)
    assert np.mean(npica.impute(truth, row, key=KEY, n_draws=4000)[..., 2] > 3) == near(
        0.03, abs=0.01
    )
