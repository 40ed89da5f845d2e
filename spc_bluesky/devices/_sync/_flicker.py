"""Mains flicker, measured from how the light changes *within* slots, where no pattern does."""

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

# Lamps flicker at twice the mains frequency, 50 or 60 Hz, and at its first multiples.
_FREQUENCIES = np.outer([100.0, 120.0], [1, 2, 3])
# Explained variance, in units of the noise's, that noise alone reaches once in millions of fits.
_SIGNIFICANT = 45
# The mains wanders by some hundredths of a hertz, so the fit forgets in a quarter of a second.
_MEMORY_S = 0.25


class FlickerFit:
    """A running least-squares fit of sinusoids to the pieces of slots."""

    def __init__(self) -> None:
        self.frequency_hz = 0.0
        """Of the flicker last found."""
        self.amplitude = 0.0
        """Of its fundamental; zero while there is none."""
        terms = 2 * _FREQUENCIES.shape[1]
        self._gram = np.zeros((len(_FREQUENCIES), terms, terms))
        self._moment = np.zeros((len(_FREQUENCIES), terms))

    def update(self, means: _Floats, times: _Floats, width_s: float) -> tuple[_Floats, float]:
        """Return the flicker in each slot, and the noise of one piece.

        `means` and the `times` of their middles are (frame, slot, piece).
        """
        pieces = means.shape[-1]
        within = (means - means.mean(axis=-1, keepdims=True)).ravel()
        waves = np.exp(2j * np.pi * _FREQUENCIES[:, None, :] * times.reshape(1, -1, 1))
        waves *= np.sinc(_FREQUENCIES * width_s)[:, None, :]
        basis = waves.view(float).reshape(len(_FREQUENCIES), -1, pieces, self._moment.shape[1])
        in_slot = basis.mean(axis=2, keepdims=True)
        design = (basis - in_slot).reshape(len(_FREQUENCIES), len(within), -1)

        kept = np.exp(-np.ptp(times) / _MEMORY_S)
        self._gram = kept * self._gram + design.transpose(0, 2, 1) @ design
        self._moment = kept * self._moment + within @ design
        fits = np.linalg.solve(self._gram, self._moment[..., None])[..., 0]
        explained = (fits * self._moment).sum(axis=1)
        best = int(explained.argmax())
        residual = within - design[best] @ fits[best]
        variance = float(residual @ residual) / (len(within) * (1 - 1 / pieces))
        if explained[best] <= _SIGNIFICANT * variance:
            self.amplitude = 0.0
            return np.zeros(means.shape[:2]), variance**0.5
        self.frequency_hz = float(_FREQUENCIES[best, 0])
        self.amplitude = float(np.hypot(*fits[best, :2]))
        return (in_slot[best, :, 0] @ fits[best]).reshape(means.shape[:2]), variance**0.5
