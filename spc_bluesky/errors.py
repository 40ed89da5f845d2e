"""What can go wrong. Every message names the cause and the remedy."""

import warnings

__all__ = [
    "HardwareError",
    "InputError",
    "MismatchError",
    "SpcError",
    "SpcWarning",
    "StorageError",
]


class SpcError(Exception):
    """A failure whose message is all that a user needs; the command line shows no traceback."""

    def _render_traceback_(self) -> list[str]:
        """Keep IPython's report to the message, too. `%debug` still has the stack."""
        return [f"{type(self).__name__}: {self}"]


class InputError(SpcError, ValueError):
    """An argument, a setting or a file cannot be used."""


class MismatchError(InputError):
    """The readings were not measured with the patterns that they are said to belong to."""

    def __init__(self, message: str, shift: int = 0) -> None:
        super().__init__(message)
        self.shift = shift
        """By how many patterns all the readings are late (or early, if negative), if they are."""


class HardwareError(SpcError, RuntimeError):
    """The projector, the display, the DAQ or the light between them is not working."""


class StorageError(SpcError, RuntimeError):
    """Runs cannot be written or read."""


class SpcWarning(UserWarning):
    """The work went on, but its result may be worse than it looks."""


# The second doubtful image deserves its warning as much as the first. Users' filters still win.
warnings.filterwarnings("always", category=SpcWarning, append=True)
