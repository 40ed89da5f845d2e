"""Other people's files: readings and patterns in; images, readings and patterns out."""

from ._images import check_image_path, save_image

__all__ = ["check_image_path", "save_image"]
