"""Against dense matrices built from the paper's definitions."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spc_bluesky.errors import InputError
from spc_bluesky.sensing import (
    NoiseletSampling,
    inverse_noiselet_transform,
    modified_noiselet_transform,
    noiselet_transform,
    packed_noiselet_patterns,
)

every_size = pytest.mark.parametrize("q", range(1, 12))


@cache
def dense(q):
    if q == 0:
        return np.ones((1, 1))
    return np.kron(np.array([[1 - 1j, 1 + 1j], [1 + 1j, 1 - 1j]]) / 2, dense(q - 1))


def shape_of(q):
    return 2 ** (q // 2), 2 ** (q - q // 2)


def paper_patterns(q, upper_rows):
    phi, n = dense(q)[upper_rows], 2**q
    if q % 2:
        parts = np.sqrt(2 * n) * phi.real, np.sqrt(2 * n) * phi.imag
    else:
        parts = np.sqrt(n) * (phi.real + phi.imag), np.sqrt(n) * (phi.real - phi.imag)
    return (np.stack(parts, axis=1).reshape(-1, *shape_of(q)) + 1) / 2


@every_size
def test_transform_and_inverse(q):
    x = np.random.default_rng(q).normal(size=(*shape_of(q), 2)) @ [1, 1j]
    assert_allclose(noiselet_transform(x.ravel()), dense(q) @ x.ravel(), atol=1e-12)
    assert_allclose(noiselet_transform(x), dense(q // 2) @ x @ dense(q - q // 2).T, atol=1e-12)
    assert_allclose(inverse_noiselet_transform(x.ravel()), dense(q).conj().T @ x.ravel(), atol=1e-9)


@every_size
def test_modified_transform(q):
    x = np.random.default_rng(q).integers(-99, 99, 2**q, dtype=np.int32)
    real, imaginary = modified_noiselet_transform(x)
    expected = np.sqrt(2 * 2**q) * np.exp(1j * np.pi / 4 * (q + 1)) * (dense(q) @ x)
    assert real.dtype == imaginary.dtype == np.int32
    assert_allclose(real + 1j * imaginary, expected, atol=1e-7)


@every_size
def test_patterns_and_operator(q):
    sampling = NoiseletSampling(shape_of(q), 1, seed=q)
    expected = paper_patterns(q, sampling.rows[::2])
    assert_allclose(sampling.patterns(), expected, atol=1e-12)
    assert_array_equal(sampling.rows[1::2], 2**q - 1 - sampling.rows[::2])
    x = np.random.default_rng(q).random(2**q)
    A = (2 * expected.reshape(2**q, -1) - 1) / np.sqrt(2**q)
    assert_allclose(sampling.operator() @ x, A @ x, atol=1e-12)
    assert_allclose(sampling.operator().H @ (A @ x), x, atol=1e-12)


@every_size
@pytest.mark.parametrize("word", [np.int8, np.int32, np.int64])
def test_bundles_equal_the_packed_generator(q, word):
    sampling = NoiseletSampling(shape_of(q), 1, seed=q)
    upper = sampling.rows[::2][: np.iinfo(word).bits - 2]
    packed = packed_noiselet_patterns(upper, sampling.shape, word)
    planes = np.array([part >> j & 1 for j in range(len(upper)) for part in packed])
    assert_allclose(planes, paper_patterns(q, upper), atol=1e-12)
    for start, count in [(0, 23), (1, 32), (1, 33), (3, 64)]:
        shown = planes[start : start + count].astype(np.uint64)
        if len(shown):
            expected = sum(plane << np.uint64(j) for j, plane in enumerate(shown))
            assert_array_equal(sampling.bundle(start, len(shown)), expected)


@every_size
def test_complex_coefficients_from_readings(q):
    sampling = NoiseletSampling(shape_of(q), 0.4, seed=q)
    x = np.random.default_rng(q).random(2**q)
    P = paper_patterns(q, sampling.rows[::2]).reshape(len(sampling), -1)
    for y in (
        sampling.coefficients(P @ x, total=x.sum()),
        sampling.coefficients(P @ x, complements=(1 - P) @ x),
    ):
        assert_allclose(sampling.complex_coefficients(y), dense(q)[sampling.rows] @ x, atol=1e-9)


@pytest.mark.parametrize("q", [1, 2, 9, 10])
def test_the_estimated_total_is_exact_with_all_rows(q):
    sampling = NoiseletSampling(shape_of(q), 1)
    x = np.random.default_rng(q).random(sampling.shape)
    y = sampling.coefficients(np.tensordot(sampling.patterns(), x))
    assert_allclose(y, sampling.operator() @ x.ravel(), atol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: noiselet_transform(np.ones(12)), "power of two"),
        (lambda: modified_noiselet_transform(np.ones(4)), "signed integers"),
        (lambda: packed_noiselet_patterns(range(31), (8, 8)), "holds 30"),
        (lambda: packed_noiselet_patterns([64], (8, 8)), "0 to 63"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
