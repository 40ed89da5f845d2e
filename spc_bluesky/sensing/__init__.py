"""Which patterns to show, and how their readings relate to the image."""

from ._hadamard import HADAMARD_ORDERS, HadamardSampling
from ._noiselet import NoiseletSampling
from ._sampling import Sampling
from ._stack import PatternStack
from ._transforms import (
    inverse_noiselet_transform,
    modified_noiselet_transform,
    noiselet_transform,
    packed_noiselet_patterns,
)

__all__ = [
    "HADAMARD_ORDERS",
    "HadamardSampling",
    "NoiseletSampling",
    "PatternStack",
    "Sampling",
    "inverse_noiselet_transform",
    "modified_noiselet_transform",
    "noiselet_transform",
    "packed_noiselet_patterns",
]
