"""The shared lab: Tiled, Redis, the queue server and a reconstruction worker."""

from ._queue import submit
from ._services import Services

__all__ = ["Services", "submit"]
