import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose
from scipy import linalg
from skimage.metrics import peak_signal_noise_ratio

from spc_bluesky.errors import InputError
from spc_bluesky.reconstruction import haar_spectrum, mutual_coherence, psnr
from spc_bluesky.sensing import noiselet_transform


def test_plain_psnr_is_scikit_images(scene):
    image = scene((32, 48))
    noisy = image + np.random.default_rng(0).normal(0.02, 0.05, image.shape)
    expected = peak_signal_noise_ratio(image, noisy, data_range=image.max())
    assert psnr(image, noisy, register=False, match_levels=False) == pytest.approx(expected)


def test_psnr_forgives_a_shift_a_gain_and_an_offset_but_no_negative(scene):
    whole = scene((70, 70))
    reference, moved = whole[3:67, 3:67], 7 * whole[5:69, :64] - 2
    assert psnr(reference, moved) > 200
    assert psnr(reference, moved, register=False) < 25
    assert psnr(reference, moved, match_levels=False) < 0
    assert psnr(reference, -reference) < 15


def test_psnr_refuses_images_of_two_sizes():
    with pytest.raises(InputError, match=r"\(4, 4\) and \(4, 5\)"):
        psnr(np.ones((4, 4)), np.ones((4, 5)))


def test_haar_spectrum_is_pywavelets(scene):
    image = scene((16, 32))
    assert_allclose(haar_spectrum(image), pywt.coeffs_to_array(pywt.wavedec2(image, "haar"))[0])


def test_coherence_with_the_haar_basis():
    units = np.eye(256).reshape(-1, 16, 16)
    haar = np.array([haar_spectrum(unit).ravel() for unit in units]).T
    noiselets = np.array([noiselet_transform(unit).ravel() for unit in units])
    assert mutual_coherence(noiselets, haar) == pytest.approx(1)
    assert mutual_coherence(linalg.hadamard(256), haar) == pytest.approx(16)
