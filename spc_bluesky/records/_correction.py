"""From raw readings to the solver's coefficients: dark level, lamp drift, clipping and noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import correlate1d

from ..errors import InputError
from ..sensing import PatternStack, Sampling
from ._exposures import Scheme
from ._readings import DARK, FULL, Readings

_Floats = NDArray[np.float64]

# A level is smoothed over about this many of its readings on either side: enough to add only
# a few percent to the noise's variance, and about half a second of a streamed scan.
_SMOOTHING = 10
_LARGEST_QUIET_CHANGE = 0.25
_LEAST_REFERENCE_VOLTS = 0.05


@dataclass(frozen=True)
class Measurement:
    """Coefficients for `reconstruct`, one row for each frame; NaN where there is no reading."""

    sampling: Sampling
    y: _Floats
    noise: float | None
    warnings: tuple[str, ...]


def measure(
    sampling: Sampling,
    readings: Readings,
    scheme: Scheme,
    *,
    frames: int = 1,
    saturation: float | None = None,
) -> Measurement:
    """Correct one channel of readings and turn them into coefficients."""
    warnings = []
    signal = readings.reading.astype(float)
    if saturation is not None and (clipped := signal >= saturation).any():
        signal[clipped] = np.nan
        warnings.append(
            f"Saturation: {clipped.sum()} of {len(signal)} readings reached {saturation:g} V "
            "and were left out. Run `calibrate`, or dim the light."
        )
    if readings.flicker is not None:
        signal -= readings.flicker
    time = np.arange(len(signal), dtype=float) if readings.elapsed is None else readings.elapsed
    dark, full = ((readings.exposure == level) & np.isfinite(signal) for level in (DARK, FULL))
    if dark.any():
        signal -= _track(time, signal, dark)
    if (reference := readings.reference) is not None and len(reference):
        if _LEAST_REFERENCE_VOLTS < reference.min() <= reference.max() < (saturation or np.inf):
            signal /= reference / reference.mean()
        else:
            warnings.append(
                f"The reference photodiode gave {reference.min():.3f} to {reference.max():.3f} V, "
                "so it was dark or saturated, and is not used. Check its light and its cable."
            )
    total = None
    if full.any():
        lamp = _track(time, signal, full)
        total = float(lamp.mean())
        # In a video the total light follows the scene; in a dark channel it is only noise.
        if frames == 1 and dark.any() and total > 20 * (_scatter(signal[full]) or 0):
            if (change := np.ptp(lamp) / total) > _LARGEST_QUIET_CHANGE:
                warnings.append(
                    f"The total light changed by {change:.0%} during the scan. Lamp drift is "
                    "corrected, but a scene that moved or was shaded is not."
                )
            signal /= np.maximum(lamp / total, 0.05)

    shown = readings.exposure >= 0
    ordered = np.full(frames * len(sampling) * (2 if scheme == "differential" else 1), np.nan)
    ordered[readings.exposure[shown]] = signal[shown]
    one, zero = np.ones(len(sampling)), np.zeros(len(sampling))
    if scheme == "differential":
        if isinstance(sampling, PatternStack):
            sampling = sampling.signed()
        pairs = ordered.reshape(frames, -1, 2)
        y = np.array([sampling.coefficients(p[:, 0], complements=p[:, 1]) for p in pairs])
        # A pair's sum is the same for every pattern, and is as noisy as its difference.
        noise = _scatter(pairs.sum(axis=2).ravel())
        gain = sampling.coefficients(one, complements=zero)[0]
    else:
        y = np.array([sampling.coefficients(r, total=total) for r in ordered.reshape(frames, -1)])
        scatters = [s for level in (dark, full) if (s := _scatter(signal[level])) is not None]
        noise = float(np.sqrt(np.mean(np.square(scatters)))) if scatters else None
        gain = sampling.coefficients(one, total=0.0)[0]
    if not np.isfinite(y).any():
        raise InputError(" ".join(["The scan has no usable reading.", *warnings]))
    return Measurement(sampling, y, noise and float(noise * abs(gain)), tuple(warnings))


def _scatter(values: _Floats) -> float | None:
    """Return the deviation of white noise on a slowly changing level, given enough values."""
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < 7:
        return None
    typical = np.abs(steps) <= 5 * np.percentile(np.abs(steps), 70)
    return float(np.sqrt(np.mean(steps[typical] ** 2) / 2))


def _track(time: NDArray[np.floating], signal: _Floats, chosen: NDArray[np.bool_]) -> _Floats:
    """Return, for every reading, the level that the chosen readings around it have.

    This is a local linear regression under a Gaussian window, so steady drift leaves no bias
    at either end, nor beside a pause.
    """
    spacing = np.median(np.diff(time[chosen])) if chosen.sum() > 2 else 0
    mean = signal[chosen].mean()
    if not spacing > 0:
        return np.full(len(signal), mean)
    reach = 4 * _SMOOTHING
    # Cells of a grid, in which a long pause is only just longer than the window.
    position = np.cumsum(np.clip(np.diff(time, prepend=time[0]) / spacing, 0, 2 * reach))
    cell = np.rint(position[chosen]).astype(int)
    cells = int(position[-1]) + 2
    count = np.bincount(cell, minlength=cells).astype(float)
    value = np.bincount(cell, signal[chosen] - mean, cells)
    lag = np.arange(-reach, reach + 1) / _SMOOTHING
    window = np.exp(-(lag**2) / 2)
    s0, s1, s2 = (correlate1d(count, window * lag**k, mode="constant") for k in range(3))
    v0, v1 = (correlate1d(value, window * lag**k, mode="constant") for k in range(2))
    s2 += 0.01 * s0  # a few readings close together must not set a steep slope
    known = s0 > 0.05
    level = (s2 * v0 - s1 * v1)[known] / (s0 * s2 - s1**2)[known]
    return mean + np.interp(position, np.flatnonzero(known), level)
