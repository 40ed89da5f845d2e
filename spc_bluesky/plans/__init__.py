"""Bluesky plans. Each is an ordinary generator function that the queue server can run."""

from ._levels import calibrate, dark_frame, total_intensity
from ._scans import colour_scan, hadamard_scan, noiselet_scan, video_scan
from ._stepped import stepped_scan

__all__ = [
    "calibrate",
    "colour_scan",
    "dark_frame",
    "hadamard_scan",
    "noiselet_scan",
    "stepped_scan",
    "total_intensity",
    "video_scan",
]
