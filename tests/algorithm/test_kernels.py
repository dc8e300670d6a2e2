import jax
import numpy as np
import pytest
from scipy import ndimage

from npica_jax.algorithm import grid, kernels
from npica_jax.default import shrunk


def whole_matrix(size, h):
    v, spacing = grid.nodes(size), grid.spacing(size)
    variance = np.maximum(h**2 - spacing**2 / 6, (0.6 * spacing) ** 2)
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


@pytest.mark.slow
@pytest.mark.parametrize("size", [16, 131, 256])
def test_the_defaults_kernel_is_a_reflected_gaussian_filter(x64, size):
    tables, cells = np.random.default_rng(size).random((3, size)), np.array([0.8, 2, 9])
    smooth = shrunk._widening(jax.numpy.asarray(cells * grid.BEND * grid.cell(size)), size)
    expected = [
        ndimage.gaussian_filter1d(table, (c**2 - 1 / 6) ** 0.5, radius=-(-size // 8))
        for table, c in zip(tables, cells, strict=True)
    ]
    np.testing.assert_allclose(smooth(jax.numpy.asarray(tables), False), expected, atol=1e-13)
