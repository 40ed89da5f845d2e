"""A soft signal that checks what it is given."""

from collections.abc import Callable
from typing import Any

from ophyd import Signal
from ophyd.status import Status


class Setting(Signal):
    """A setting that takes effect at the next acquisition, and refuses a bad value at once.

    `check` is a method of the device: it returns the value to keep, or raises.
    """

    def __init__(self, *, check: Callable[[Any, Any], Any], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._check = check

    def put(self, value: Any, **kwargs: Any) -> None:
        """Check the value, and keep it."""
        super().put(self._check(self.parent, value), **kwargs)

    def set(self, value: Any, **kwargs: Any) -> Status:
        """Like `put`, for plans."""
        self.put(value)
        return finished()


def finished() -> Status:
    """Return the status of something that is already done."""
    status = Status()
    status.set_finished()
    status.wait()
    return status
