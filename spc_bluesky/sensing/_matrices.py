"""Operators for explicit patterns. Binary ones stay packed, eight pixels to a byte."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray
from pylops import LinearOperator

from ._jit import kernel

_CHUNK = 16  # Bytes of a row whose tables of 256 sums share the first-level cache.


@kernel
def _multiply(packed: NDArray, x: NDArray, out: NDArray) -> None:
    """Add B x to `out`: each byte picks one of the 256 sums of its eight pixels."""
    sums = np.zeros((_CHUNK, 256))
    for start in range(0, packed.shape[1], _CHUNK):
        width = min(_CHUNK, packed.shape[1] - start)
        for k in range(width):
            for bit in range(8):
                for low in range(1 << bit):
                    sums[k, (1 << bit) + low] = sums[k, low] + x[8 * (start + k) + bit]
        for row in range(packed.shape[0]):
            line, total = packed[row, start:], 0.0
            for k in range(width):
                total += sums[k, line[k]]
            out[row] += total


@kernel
def _multiply_transposed(packed: NDArray, y: NDArray, out: NDArray) -> None:
    """Add B^T y to `out`, by the steps of `_multiply` in reverse."""
    for start in range(0, packed.shape[1], _CHUNK):
        width = min(_CHUNK, packed.shape[1] - start)
        sums = np.zeros((_CHUNK, 256))
        for row in range(packed.shape[0]):
            line, value = packed[row, start:], y[row]
            for k in range(width):
                sums[k, line[k]] += value
        for k in range(width):
            for bit in range(7, -1, -1):
                for low in range(1 << bit):
                    out[8 * (start + k) + bit] += sums[k, (1 << bit) + low]
                    sums[k, low] += sums[k, (1 << bit) + low]


class StackOperator(LinearOperator):
    """A matrix with a pattern in each row.

    Parameters
    ----------
    data
        Rows of little-endian bits, which stand for `off` and 1; or, if `off` is None, of float32.
    """

    def __init__(self, data: NDArray, pixels: int, off: int | None, dtype: DTypeLike) -> None:
        self._data, self._off = data, off
        super().__init__(dtype=np.dtype(dtype), shape=(len(data), pixels), name="P")

    @cached_property
    def row_sums(self) -> NDArray:
        """The coefficients of an image of ones."""
        return self._matvec(np.ones(self.shape[1]))

    def select(self, rows: NDArray[np.bool_]) -> "StackOperator":
        """Return the operator of the marked rows, in double precision."""
        data = self._data if rows.all() else self._data[rows]
        return StackOperator(data, self.shape[1], self._off, np.float64)

    def column_blocks(self) -> Iterator[NDArray[np.float64]]:
        """Yield the dense matrix, a few megabytes of columns at a time."""
        rows, pixels = self.shape
        width = 8 * max(1, (1 << 18) // rows)
        for start in range(0, pixels, width):
            if self._off is None:
                yield self._data[:, start : start + width].astype(np.float64)
            else:
                packed, count = self._data[:, start // 8 :], min(width, pixels - start)
                bits = np.unpackbits(packed[:, : width // 8], 1, count, bitorder="little")
                yield bits * (1.0 - self._off) + self._off

    def _matvec(self, x: NDArray) -> NDArray:
        if self._off is None:
            # A double-precision vector would make NumPy copy the whole matrix.
            return (self._data @ x.astype(np.float32)).astype(self.dtype)
        padded, y = np.zeros(8 * self._data.shape[1]), np.zeros(self.shape[0])
        padded[: x.size] = x.ravel()
        _multiply(self._data, padded, y)
        return ((1 - self._off) * y + self._off * padded.sum()).astype(self.dtype, copy=False)

    def _rmatvec(self, y: NDArray) -> NDArray:
        if self._off is None:
            return (y.astype(np.float32).ravel() @ self._data).astype(self.dtype)
        y, padded = np.array(y, np.float64).ravel(), np.zeros(8 * self._data.shape[1])
        _multiply_transposed(self._data, y, padded)
        x = (1 - self._off) * padded[: self.shape[1]] + self._off * y.sum()
        return x.astype(self.dtype, copy=False)
