"""Patterns that are given one by one."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from spc_bluesky.errors import InputError

from ._sampling import Sampling, word_type

if TYPE_CHECKING:
    from ._stack_operator import StackOperator

_BINARY_LEVELS = ((0, 1), (0, 255), (0, 65535), (-1, 1))
_CHUNK_PIXELS = 1 << 22


class PatternStack(Sampling):
    """Any patterns P, of any height and width, with y = P x.

    Parameters
    ----------
    patterns
        An array of (m, height, width), which may be memory-mapped. Patterns of 0 and 1, or of -1
        and 1, are kept at a bit per pixel; 0 and 255 (or 65535) count as 0 and 1. Grey patterns
        keep their own values, as float32.
    """

    family = "explicit"
    _data: NDArray
    _off: int | None  # The value of a clear bit, or None for grey patterns.

    def __init__(self, patterns: ArrayLike) -> None:
        stack: Any = patterns if hasattr(patterns, "shape") else _as_array(patterns)
        _check_dimensions(stack.shape)
        step = max(1, _CHUNK_PIXELS // (stack.shape[1] * stack.shape[2]))
        self._gather(stack[start : start + step] for start in range(0, stack.shape[0], step))

    @classmethod
    def from_chunks(cls, chunks: Iterable[ArrayLike]) -> Self:
        """Build a stack from arrays of (k, height, width), holding one of them at a time."""
        stack = cls.__new__(cls)
        stack._gather(chunks)
        return stack

    def _gather(self, chunks: Iterable[ArrayLike]) -> None:
        parts: list[NDArray] = []
        levels = list(_BINARY_LEVELS)  # Those that fit every pattern so far.
        for chunk in map(_as_array, chunks):
            _check_dimensions(chunk.shape)
            if parts and chunk.shape[1:] != self.shape:
                raise InputError(
                    f"Pattern {sum(map(len, parts))} has shape {chunk.shape[1:]}, but those "
                    f"before it have {self.shape}. All patterns must be the same size."
                )
            self.shape = chunk.shape[1:]
            low, high = chunk.min(), chunk.max()
            if not (np.isfinite(low) and np.isfinite(high)):
                raise InputError("The patterns hold NaN or infinity. Every pixel needs a value.")
            fitting = [pair for pair in levels if low in pair and high in pair]
            if fitting and np.all((chunk == low) | (chunk == high)):
                levels = fitting
                parts.append(np.packbits(chunk.reshape(len(chunk), -1) > 0, 1, bitorder="little"))
                continue
            if levels:
                parts = [np.array(levels[0], np.float32)[self._unpack(part)] for part in parts]
                levels = []
            parts.append(chunk.astype(np.float32))
        if not parts:
            raise InputError("There are no patterns. Give at least one.")
        self._data, self._off = np.concatenate(parts), levels[0][0] if levels else None

    def _unpack(self, packed: NDArray) -> NDArray[np.uint8]:
        bits = np.unpackbits(packed, 1, self.shape[0] * self.shape[1], bitorder="little")
        return bits.reshape(-1, *self.shape)

    @classmethod
    def _of(cls, shape: tuple[int, int], data: NDArray, off: int | None) -> Self:
        stack = cls.__new__(cls)
        stack.shape, stack._data, stack._off = shape, data, off
        return stack

    def __len__(self) -> int:
        return len(self._data)

    def __repr__(self) -> str:
        kind = "grey" if self._off is None else f"{self._off}/1"
        return f"<PatternStack of {len(self)} {kind} patterns of {self.shape[0]} x {self.shape[1]}>"

    def signed(self) -> Self:
        """Return each pattern less its complement, 2P - 1: what a differential scan measures.

        A stack with negative values is signed already. Grey values above 1 are taken to be out
        of 255, or of 65535.
        """
        if self._off is not None:
            return self._of(self.shape, self._data, -1)
        if self._data.min() < 0:
            return self
        brightest = self._data.max()
        white = next((level for level in (1, 255, 65535) if brightest <= level), brightest)
        return self._of(self.shape, 2 * self._data - white, None)

    def patterns(self, start: int = 0, stop: int | None = None) -> NDArray:
        """Return patterns `start` to `stop` in the stack's own values."""
        part = self._data[self._span(start, stop)]
        if self._off is None:
            return part.copy()
        bits = self._unpack(part)
        return 2 * bits.view(np.int8) - 1 if self._off else bits

    def bundle(self, start: int, count: int) -> NDArray:
        """Return words in which bit j is set where pattern ``start + j`` is 1."""
        if self._off is None:
            raise InputError("Grey patterns cannot be packed into bit-planes. Use binary ones.")
        words = np.zeros(self.shape, word_type(count))
        for bit, pattern in enumerate(self._unpack(self._data[self._span(start, start + count)])):
            words |= pattern.astype(words.dtype) << bit
        return words

    def operator(self, dtype: DTypeLike = np.float64) -> "StackOperator":
        """Return P, which acts on ``image.ravel()``."""
        from ._stack_operator import StackOperator

        pixels = self.shape[0] * self.shape[1]
        return StackOperator(self._data.reshape(len(self), -1), pixels, self._off, dtype)

    def coefficients(
        self,
        readings: ArrayLike,
        *,
        complements: ArrayLike | None = None,
        total: float | None = None,
    ) -> NDArray[np.float64]:
        """Return the readings, less any complements. Differences belong with `signed`."""
        y = self._one_each(readings, "readings")
        return y if complements is None else y - self._one_each(complements, "complements")

    def to_record(self) -> tuple[dict[str, Any], NDArray]:
        """Return a description, and the patterns: packed rows if binary, else float32."""
        levels = None if self._off is None else [self._off, 1]
        return self._describe() | {"levels": levels}, self._data

    @classmethod
    def _restore(cls, description: Mapping[str, Any], array: NDArray) -> Self:
        height, width = map(int, description["shape"])
        levels = description["levels"]
        expected = (height, width) if levels is None else ((height * width + 7) // 8,)
        if array.shape[1:] != expected:
            raise ValueError(f"each pattern is stored as {array.shape[1:]}, not {expected}")
        data = np.ascontiguousarray(array, np.float32 if levels is None else np.uint8)
        return cls._of((height, width), data, None if levels is None else int(levels[0]))


def _as_array(patterns: ArrayLike) -> NDArray:
    try:
        array = np.asarray(patterns)
    except ValueError as error:
        raise InputError("The patterns differ in shape. All must be the same size.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"Patterns must be real numbers, not {array.dtype}.")
    return array


def _check_dimensions(shape: tuple[int, ...]) -> None:
    if len(shape) != 3 or 0 in shape:
        raise InputError(
            f"The patterns have shape {shape}, where (count, height, width) is expected. "
            "Reshape them to that."
        )
