"""The stored format: what a run holds, and the way from its documents to an image."""

from ._analysis import Analysis, analyse
from ._exposures import Differential, Patterns, Scheme
from ._format import kind_of
from ._readings import DARK, FULL, Readings
from ._scan import Scan, ScanCollector, compose_scan

__all__ = [
    "DARK",
    "FULL",
    "Analysis",
    "Differential",
    "Patterns",
    "Readings",
    "Scan",
    "ScanCollector",
    "Scheme",
    "analyse",
    "compose_scan",
    "kind_of",
]
