import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from npica_jax.estimator import NPICAMixture


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks([NPICAMixture()])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)
