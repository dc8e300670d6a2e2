import jax
import numpy as np
import pytest

from npica_jax.densities import grid, kernels


def whole_matrix(size, h):
    v, gap = grid.nodes(size), grid.spacing(size)
    variance = np.maximum(h**2 - gap**2 / 6, (0.6 * gap) ** 2)
    masses = np.exp(-((v - v[:, None]) ** 2) / (2 * variance[:, None])) * grid.quadrature(size)
    return masses / masses.sum(1, keepdims=True)


@pytest.mark.parametrize(
    "size,h,reach", [(16, 0.3, 4), (17, 2.0, np.inf), (131, 0.01, 4), (1024, 0.3, 4)]
)
def test_the_band_gives_what_the_whole_matrix_does(x64, size, h, reach):
    tables, K = np.random.default_rng(size).random((3, size)), whole_matrix(size, h)

    @jax.jit
    def both_ways(width):
        smooth = kernels.banded(width, size, reach)
        return [smooth(jax.numpy.asarray(tables), adjoint) for adjoint in (False, True)]

    np.testing.assert_allclose(both_ways(np.float64(h)), [tables @ K, tables @ K.T], atol=1e-13)
