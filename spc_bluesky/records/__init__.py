"""The stored format: what a run holds, and the way from its documents to an image."""

from ._analysis import Analysis, analyse, failed_analysis_documents
from ._exposures import Differential, Patterns, Repeated, Scheme, exposures_of
from ._format import FORMAT, kind_of, scan_metadata, stamp
from ._readings import DARK, FULL, Readings
from ._scan import Scan, ScanCollector, compose_scan

__all__ = [
    "DARK",
    "FORMAT",
    "FULL",
    "Analysis",
    "Differential",
    "Patterns",
    "Readings",
    "Repeated",
    "Scan",
    "ScanCollector",
    "Scheme",
    "analyse",
    "compose_scan",
    "exposures_of",
    "failed_analysis_documents",
    "kind_of",
    "scan_metadata",
    "stamp",
]
