"""What every sampling offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from spc_bluesky.errors import InputError

if TYPE_CHECKING:  # PyLops takes over a second to import, so operators bring it in when asked for.
    from pylops import LinearOperator


class Sampling(ABC):
    """An ordered set of patterns. ``len(sampling)`` is their number, m.

    Attributes
    ----------
    shape
        Height and width of a pattern, n pixels in all.
    family
        ``"noiselet"``, ``"hadamard"`` or ``"explicit"``.
    """

    shape: tuple[int, int]
    family: ClassVar[str]
    _families: ClassVar[dict[str, type["Sampling"]]] = {}

    def __init_subclass__(cls) -> None:
        if "family" in vars(cls):
            Sampling._families[cls.family] = cls

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def patterns(self, start: int = 0, stop: int | None = None) -> NDArray:
        """Return patterns `start` to `stop` as an array of (stop - start, height, width)."""

    @abstractmethod
    def bundle(self, start: int, count: int) -> NDArray:
        """Return (height, width) words in which bit j is pattern ``start + j``.

        Words are uint32 for up to 32 patterns and uint64 for up to 64. Spare bits are 0.
        """

    @abstractmethod
    def operator(self, dtype: DTypeLike = np.float64) -> "LinearOperator":
        """Return the matrix-free operator A that takes ``image.ravel()`` to the coefficients."""

    @abstractmethod
    def coefficients(
        self,
        readings: ArrayLike,
        *,
        complements: ArrayLike | None = None,
        total: float | None = None,
    ) -> NDArray[np.float64]:
        """Turn dark-subtracted readings, one for each pattern, into y = A x. NaN stays NaN.

        Parameters
        ----------
        readings
            What the detector read under each pattern.
        complements
            What it read under each pattern's negative, for a differential scan.
        total
            Without complements, what it read with every pixel lit. Estimated if left out.
        """

    @abstractmethod
    def to_record(self) -> tuple[dict[str, Any], NDArray]:
        """Return a JSON-safe description and an array, which `from_record` turns back."""

    @staticmethod
    def from_record(description: Mapping[str, Any], array: ArrayLike) -> "Sampling":
        """Rebuild a stored sampling. No random generator is consulted."""
        family = description.get("family")
        if not isinstance(family, str) or family not in Sampling._families:
            raise InputError(
                f"The stored sampling is of family {family!r}; this version knows "
                f"{', '.join(sorted(Sampling._families))}. Upgrade spc-bluesky."
            )
        try:
            sampling = Sampling._families[family]._restore(description, np.asarray(array))
            if len(sampling) != description["count"]:
                raise ValueError(f"it has {len(sampling)} patterns, not {description['count']}")
        except (KeyError, TypeError, ValueError) as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else error
            raise InputError(f"The stored {family} sampling is damaged: {reason}") from error
        return sampling

    @classmethod
    @abstractmethod
    def _restore(cls, description: Mapping[str, Any], array: NDArray) -> "Sampling": ...

    def _describe(self) -> dict[str, Any]:
        return {"family": self.family, "shape": list(self.shape), "count": len(self)}

    def _span(self, start: int, stop: int | None) -> slice:
        stop = len(self) if stop is None else stop
        if not (is_whole(start) and is_whole(stop) and 0 <= start <= stop <= len(self)):
            raise InputError(
                f"Patterns {start} to {stop} were asked for, but the sampling runs from 0 to "
                f"{len(self)}."
            )
        return slice(int(start), int(stop))

    def _one_each(self, values: ArrayLike, name: str) -> NDArray[np.float64]:
        array = np.array(values, dtype=np.float64)
        if array.shape != (len(self),):
            raise InputError(
                f"The sampling has {len(self)} patterns, but the {name} have shape {array.shape}. "
                "Give one value for each pattern, with NaN where one is missing."
            )
        return array


def is_whole(value: object) -> bool:
    """Tell whether a value is a Python or NumPy integer, and not a truth value."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def word_type(count: int) -> type[np.unsignedinteger]:
    """Return the type of the words in a bundle of `count` patterns."""
    if not is_whole(count) or not 0 <= count <= 64:
        raise InputError(f"A bundle holds up to 64 patterns, not {count}. Ask for several bundles.")
    return np.uint32 if count <= 32 else np.uint64
