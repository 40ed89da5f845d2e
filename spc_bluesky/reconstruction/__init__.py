"""Images from coefficients, and measures of how good they are."""

from ._metrics import mutual_coherence, psnr
from ._reconstruct import METHODS, Reconstruction, reconstruct
from ._wavelets import haar_spectrum

__all__ = ["METHODS", "Reconstruction", "haar_spectrum", "mutual_coherence", "psnr", "reconstruct"]
