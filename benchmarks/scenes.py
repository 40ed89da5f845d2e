"""The standard problem, and scenes unlike it."""

import numpy as np
from skimage import color, data, transform, util

STANDARD = ("camera", "astronaut", "coins", "chelsea", "coffee")
OTHERS = ("text", "shepp_logan_phantom", "spots", "brick", "grass", "cell")


def scene(name, size=256):
    """Return a grey square in [0, 1]: sparse spots, or the top left of a scikit-image picture."""
    if name == "spots":
        generator, image = np.random.default_rng(0), np.zeros((size, size))
        count = max(3, size**2 // 600)
        image.flat[generator.choice(image.size, count, False)] = generator.uniform(0.3, 1, count)
        return image
    image = util.img_as_float(getattr(data, name)())
    image = color.rgb2gray(image) if image.ndim == 3 else image
    side = min(image.shape)
    return transform.resize(image[:side, :side], (size, size), anti_aliasing=True)


def measure(sampling, image, level=0.0004, seed=1):
    """Return differential coefficients and their noise, which is `level` of the mean reading."""
    noise = level * np.sqrt(2) * image.sum() / (2 * np.sqrt(image.size))
    y = sampling.operator() @ image.ravel()
    return y + np.random.default_rng(seed).normal(0, noise, y.size), noise
