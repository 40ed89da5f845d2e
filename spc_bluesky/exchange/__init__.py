"""Other people's files: readings and patterns in; images, readings and patterns out."""

from ._exported import export_readings
from ._images import check_image_path, save_image
from ._import import Imported, import_readings
from ._pattern_export import export_frames, export_patterns
from ._patterns import read_patterns
from ._readings import read_table

__all__ = [
    "Imported",
    "check_image_path",
    "export_frames",
    "export_patterns",
    "export_readings",
    "import_readings",
    "read_patterns",
    "read_table",
    "save_image",
]
