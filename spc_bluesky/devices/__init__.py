"""The ophyd devices. They are the same classes on a real bench and on a simulated one."""

from ._camera import SinglePixelCamera
from ._detector import DaqDetector
from ._frames import scan_frames
from ._layout import scan_duration
from ._lightcrafter import LightCrafter
from ._sync import decode_trace

__all__ = [
    "DaqDetector",
    "LightCrafter",
    "SinglePixelCamera",
    "decode_trace",
    "scan_duration",
    "scan_frames",
]
