"""Products with a binary matrix that stays packed, eight pixels to a byte."""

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


class BitOperator(LinearOperator):
    """A matrix of `off` and 1, given as rows of little-endian bits."""

    def __init__(self, packed: NDArray[np.uint8], pixels: int, off: int, dtype: DTypeLike) -> None:
        self.packed, self.off = packed, off
        super().__init__(dtype=np.dtype(dtype), shape=(len(packed), pixels), name="P")

    def _matvec(self, x: NDArray) -> NDArray:
        padded, y = np.zeros(8 * self.packed.shape[1]), np.zeros(self.shape[0])
        padded[: x.size] = x.ravel()
        _multiply(self.packed, padded, y)
        return ((1 - self.off) * y + self.off * padded.sum()).astype(self.dtype, copy=False)

    def _rmatvec(self, y: NDArray) -> NDArray:
        y, padded = np.array(y, np.float64).ravel(), np.zeros(8 * self.packed.shape[1])
        _multiply_transposed(self.packed, y, padded)
        x = (1 - self.off) * padded[: self.shape[1]] + self.off * y.sum()
        return x.astype(self.dtype, copy=False)
