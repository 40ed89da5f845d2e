import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, ndimage

from spc_bluesky.sensing import HADAMARD_ORDERS, HadamardSampling


def sign_changes(patterns):
    down, across = np.diff(patterns[:, :, 0]) != 0, np.diff(patterns[:, 0, :]) != 0
    return down.sum(1) + across.sum(1)


@pytest.mark.parametrize("order", HADAMARD_ORDERS)
@pytest.mark.parametrize("shape", [(1, 2), (4, 8), (32, 16)])
def test_patterns_are_the_rows_of_sylvesters_matrix(order, shape):
    sampling, n = HadamardSampling(shape, 1, order=order), np.prod(shape)
    signs = linalg.hadamard(n)[sampling.rows]
    assert sampling.rows[0] == 0
    assert sorted(sampling.rows) == list(range(n))
    assert_array_equal(sampling.patterns().reshape(n, n), signs > 0)
    assert_allclose(sampling.operator().todense(), signs / np.sqrt(n), atol=1e-12)


def test_each_order_ranks_by_what_its_name_says():
    def patterns(order):
        return HadamardSampling((8, 16), 1, order=order).patterns()

    assert np.all(np.diff(sign_changes(patterns("sequency"))) >= 0)
    blocks = [ndimage.label(p)[1] + ndimage.label(1 - p)[1] for p in patterns("cake-cutting")]
    assert blocks == sorted(blocks)
    assert_array_equal(HadamardSampling(8, 0.5, order="natural").rows, range(32))
    changes = sign_changes(patterns("variable-density"))
    assert 0.5 < np.corrcoef(changes, range(128))[0, 1] < 0.95


def test_an_error_in_the_all_on_reading_leaves_no_spike():
    sampling, image = HadamardSampling(32, 1), np.add.outer(np.arange(32), np.arange(32)) / 62
    readings = np.tensordot(sampling.patterns(), image)
    readings[0] += 5
    found = sampling.operator().H @ sampling.coefficients(readings)
    assert_allclose(found, image.ravel(), atol=0.02)
