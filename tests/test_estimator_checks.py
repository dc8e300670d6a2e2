import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from npica_jax.estimator import NPICAMixture

pytestmark = pytest.mark.slow

EXPECTED = {
    "check_sample_weight_equivalence_on_dense_data": "as for KMeans, the start depends on row order"
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks([NPICAMixture(2)], expected_failed_checks=lambda _: EXPECTED)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)
