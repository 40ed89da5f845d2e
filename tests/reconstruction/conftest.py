from functools import cache

import numpy as np
import pytest
from skimage import data, transform


@pytest.fixture(scope="session")
def scene():
    """Return a grey picture of scikit-image, or sparse spots, in a given shape."""

    @cache
    def scene(shape, name="camera"):
        if name == "spots":
            return 1.0 * (np.random.default_rng(0).random(shape) < 0.005)
        return transform.resize(getattr(data, name)(), shape, anti_aliasing=True)

    return scene


@pytest.fixture(scope="session")
def measure():
    """Return an image's coefficients, with Gaussian noise of a given deviation."""

    def measure(sampling, image, noise):
        y = sampling.operator() @ image.ravel()
        return y + np.random.default_rng(1).normal(0, noise, y.size)

    return measure
