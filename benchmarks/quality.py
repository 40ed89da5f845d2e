"""The tables of docs/methods.md: python benchmarks/quality.py. It takes a few minutes."""

import warnings

import numpy as np
from scenes import OTHERS, STANDARD, measure, scene

from spc_bluesky.errors import SpcWarning
from spc_bluesky.reconstruction import psnr, reconstruct
from spc_bluesky.sensing import HADAMARD_ORDERS, HadamardSampling, NoiseletSampling

FAMILIES = {"Noiselet": NoiseletSampling, "Hadamard": HadamardSampling}
METHODS = ("linear", "bpdn", "tv", "nonlocal")


def score(sampling, method, names=STANDARD, level=0.0004, *, estimated=False):
    """Return the mean PSNR over scenes, as text."""
    scores = []
    for name in names:
        image = scene(name, sampling.shape[0])
        y, noise = measure(sampling, image, level)
        result = reconstruct(sampling, y, method, noise=None if estimated else noise)
        scores.append(psnr(image, result.image))
    return f"{np.mean(scores):.1f}"


def table(head, rows):
    """Print a Markdown table."""
    print(f"\n| {' | '.join(head)} |\n{'|---' * len(head)}|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def both(method, size=256, ratio=0.3, **settings):
    """Return the scores of noiselets and of Hadamard patterns."""
    return " / ".join(score(kind(size, ratio), method, **settings) for kind in FAMILIES.values())


def main():
    """Print the tables."""
    warnings.simplefilter("error", SpcWarning)  # Every one of these scans is honest.
    conditions = {
        "10 %": {"ratio": 0.1},
        "30 %": {},
        "100 %": {"ratio": 1},
        "30 %, noise estimated": {"estimated": True},
        "30 %, a tenth of the noise": {"level": 0.00004},
        "30 %, ten times the noise": {"level": 0.004},
        "30 %, 64 x 64": {"size": 64},
        "30 %, 512 x 512": {"size": 512},
    } | {f"30 %, `{name}`": {"names": [name]} for name in OTHERS}
    table(
        ["Noiselet / Hadamard", *(f"`{method}`" for method in METHODS)],
        ([name, *(both(m, **settings) for m in METHODS)] for name, settings in conditions.items()),
    )
    table(
        ["Order", "`linear`", "`tv`"],
        (
            [order, *(score(HadamardSampling(256, 0.1, order=order), m) for m in ("linear", "tv"))]
            for order in HADAMARD_ORDERS
        ),
    )


if __name__ == "__main__":
    main()
