import jax
import numpy as np
import pytest

import npica_jax as npica


def test_error_rate_matches_labels_one_to_one():
    assert npica.error_rate(["a", "a", "b", "c"], [2, 2, 0, 1]) == 0
    assert npica.error_rate([0, 0, 0, 0], [0, 0, 1, 2]) == 0.5
    with pytest.raises(ValueError, match="one length"):
        npica.error_rate([0, 1], [0])


def test_amari_distance_closed_forms():
    assert npica.amari_distance([[0, -2], [3, 0]], np.eye(2)) == 0
    assert npica.amari_distance(np.ones((3, 3)), np.eye(3)) == 1
    assert npica.amari_distance([[1, 0.2], [0, 1]], np.eye(2)) == pytest.approx(0.1)


@pytest.mark.parametrize("k,r", [(1, 1), (3, 3), (2, 5)])
def test_amari_distance_is_the_same_when_traced(k, r):
    W, A = np.random.default_rng(0).normal(size=(4, k, r)), np.arange(r * k).reshape(r, k) % 4 + 1
    expected = [npica.amari_distance(jax.numpy.asarray(each), A) for each in W]
    assert {type(each) for each in expected} == {float}
    found = jax.jit(jax.vmap(lambda W: npica.amari_distance(W, A)))(W)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    with pytest.raises(ValueError, match="unmixing must be"):
        jax.jit(npica.amari_distance)(W, A)
