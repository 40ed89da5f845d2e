"""A single-pixel camera for labs that run Bluesky."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._lab import Lab, open_lab

__all__ = ["Lab", "open_lab"]


def __getattr__(name: str) -> Any:
    # The lab loads Bluesky and Tiled, which the mathematics and `spc --help` do without.
    if name in __all__:
        from . import _lab

        return getattr(_lab, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
