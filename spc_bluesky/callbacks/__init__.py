"""Document callbacks: reconstruction, and the live view."""

from ._live_view import LiveView
from ._reconstructor import Reconstructor

__all__ = ["LiveView", "Reconstructor"]
