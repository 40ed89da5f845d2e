"""Images from coefficients, and measures of how good they are."""

from ._metrics import haar_spectrum, mutual_coherence, psnr
from ._reconstruct import METHODS, reconstruct
from ._result import Reconstruction

__all__ = ["METHODS", "Reconstruction", "haar_spectrum", "mutual_coherence", "psnr", "reconstruct"]
