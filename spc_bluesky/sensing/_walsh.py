"""The Walsh-Hadamard transform, and the sensing operator that both families build on it."""

from functools import cached_property
from typing import Any

import numpy as np
from numba import types
from numpy.typing import DTypeLike, NDArray
from pylops import LinearOperator

from ._jit import kernel, single, whole
from ._simd import LANES, address, aligned, intrinsic, shuffle

_TILE = 8 * LANES  # Values that one butterfly holds in registers.
_BLOCK = 4096  # Values that stay in the first-level cache.


def _emit_butterfly(builder: Any, vectors: list[Any]) -> list[Any]:
    if len(vectors) == 1:
        return vectors
    half = len(vectors) // 2
    low, high = _emit_butterfly(builder, vectors[:half]), _emit_butterfly(builder, vectors[half:])
    pairs = list(zip(low, high, strict=True))
    return [builder.fadd(*pair) for pair in pairs] + [builder.fsub(*pair) for pair in pairs]


def _emit_lane_butterfly(builder: Any, vector: Any) -> Any:
    for bit in (1, 2, 4):
        signs = vector.type([-1.0 if lane & bit else 1.0 for lane in range(LANES)])
        partner = shuffle(builder, vector, vector, [lane ^ bit for lane in range(LANES)])
        signed = builder.fmul(vector, signs, flags=["contract"])
        vector = builder.fadd(signed, partner, flags=["contract"])
    return vector


def _butterfly(radix: int, *, within_lanes: bool = False) -> Any:
    """Make the in-place transform of `radix` vectors that lie a stride apart."""

    @intrinsic
    def butterfly(_: Any, array: Any, start: Any, stride: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            values, first, step = args
            indices = [builder.add(first, builder.mul(step, step.type(k))) for k in range(radix)]
            places = [address(context, builder, array, values, index) for index in indices]
            vectors = [builder.load(place, align=1) for place in places]
            if within_lanes:
                vectors = [_emit_lane_butterfly(builder, vector) for vector in vectors]
            for place, vector in zip(places, _emit_butterfly(builder, vectors), strict=True):
                builder.store(vector, place, align=1)

        return types.none(array, types.intp, types.intp), emit

    return butterfly


_tile = _butterfly(8, within_lanes=True)
_radix2, _radix4, _radix8 = _butterfly(2), _butterfly(4), _butterfly(8)


@kernel
def _stages(x: NDArray, start: int, size: int, stride: int) -> None:
    """Do the stages from `stride` up on `size` values, up to three in a pass."""
    while stride < size:
        left = size // stride
        radix = 2 if left == 2 else 4 if left == 4 or left == 16 else 8
        for group in range(start, start + size, radix * stride):
            if radix == 8:
                for i in range(group, group + stride, LANES):
                    _radix8(x, i, stride)
            elif radix == 4:
                for i in range(group, group + stride, LANES):
                    _radix4(x, i, stride)
            else:
                for i in range(group, group + stride, LANES):
                    _radix2(x, i, stride)
        stride *= radix


@kernel
def walsh_transform(x: NDArray) -> None:
    """Multiply a contiguous vector in place by H, where H[j, k] = (-1)^popcount(j & k)."""
    n = x.size
    if n < _TILE:
        stride = 1
        while stride < n:
            for i in range(n):
                if not i & stride:
                    x[i], x[i + stride] = x[i] + x[i + stride], x[i] - x[i + stride]
            stride *= 2
        return
    block = n if n < _BLOCK else _BLOCK
    for start in range(0, n, block):
        for i in range(start, start + block, _TILE):
            _tile(x, i, LANES)
        _stages(x, start, block, whole(_TILE))
    _stages(x, whole(0), n, block)


@kernel
def _sample(x: NDArray, signs: NDArray, work: NDArray, rows: NDArray, y: NDArray) -> None:
    """Multiply each y by its row of H S x."""
    for i in range(x.size):
        work[i] = x[i] * single(signs[i])
    walsh_transform(work)
    for i in range(rows.size):
        y[i] *= work[np.uintp(rows[i])]


class WalshOperator(LinearOperator):
    """Signed rows of a Hadamard matrix with signed columns: R H[rows] S / sqrt(n).

    Its rows are orthonormal. Single-precision vectors are transformed in single precision.

    Parameters
    ----------
    rows
        Distinct rows of H, in natural order.
    row_signs, pixel_signs
        The diagonals of R and S, as int8.
    """

    def __init__(
        self, rows: NDArray, row_signs: NDArray, pixel_signs: NDArray, dtype: DTypeLike
    ) -> None:
        self.rows, self.row_signs, self.pixel_signs = rows, row_signs, pixel_signs
        super().__init__(dtype=np.dtype(dtype), shape=(rows.size, pixel_signs.size), name="A")

    @cached_property
    def row_sums(self) -> NDArray:
        """The coefficients of an image of ones."""
        return self._matvec(aligned(self.shape[1], fill=1))

    def _matvec(self, x: NDArray) -> NDArray:
        if np.iscomplexobj(x):
            return self._matvec(x.real) + 1j * self._matvec(x.imag)
        x = np.require(x.ravel(), _precision(x), ["C", "W"])
        y = self.row_signs * x.dtype.type(x.size**-0.5)
        _sample(x, self.pixel_signs, aligned(x.size, x.dtype), self.rows, y)
        return y

    def _rmatvec(self, y: NDArray) -> NDArray:
        if np.iscomplexobj(y):
            return self._rmatvec(y.real) + 1j * self._rmatvec(y.imag)
        work = aligned(self.pixel_signs.size, _precision(y), fill=0)
        work[self.rows] = y.ravel() * work.size**-0.5 * self.row_signs
        walsh_transform(work)
        work *= self.pixel_signs
        return work


def _precision(values: NDArray) -> type:
    return np.float32 if values.dtype == np.float32 else np.float64
