"""Samplings whose patterns are signed rows of a Hadamard matrix."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from spc_bluesky.errors import InputError

from ._bundles import fill_bundle
from ._sampling import Sampling, is_whole, word_type

if TYPE_CHECKING:
    from ._walsh_operator import WalshOperator

MAX_SIDE = 2048
# The sign of a noiselet pixel, or of a row, by its popcount modulo 4.
QUARTER_SIGNS = np.array([1, -1, -1, 1], np.int8)


class OrthogonalSampling(Sampling):
    """The first patterns P of a complete set, for which A = (2P - 1) / sqrt(n) is orthogonal."""

    ratio: float
    seed: int
    rows: NDArray[np.int32]
    _twisted: ClassVar[bool]

    def __init__(self, shape: int | tuple[int, int], ratio: float, seed: int = 0) -> None:
        self.shape = _check_shape(shape)
        if isinstance(ratio, bool) or not isinstance(ratio, Real) or not 0 < float(ratio) <= 1:
            raise InputError(
                f"The ratio must be above 0 and at most 1, not {ratio!r}. For 30 %, give 0.3."
            )
        if not is_whole(seed) or seed < 0:
            raise InputError(f"The seed must be a whole number, 0 or more, not {seed!r}.")
        self.ratio, self.seed = float(ratio), int(seed)
        self._keep(self._draw(np.random.default_rng(self.seed)))

    @abstractmethod
    def _draw(self, generator: np.random.Generator) -> NDArray:
        """Choose the rows. A smaller ratio gives a prefix of a larger one."""

    @property
    @abstractmethod
    def _walsh_rows(self) -> tuple[NDArray[np.int32], NDArray[np.int8]]:
        """The row of H behind each pattern, and its sign."""

    def _keep(self, rows: NDArray) -> None:
        self.rows = rows.astype(np.int32)
        self.rows.flags.writeable = False

    @property
    def _pixels(self) -> int:
        return self.shape[0] * self.shape[1]

    @cached_property
    def _pixel_signs(self) -> NDArray[np.int8]:
        if not self._twisted:
            return np.ones(self._pixels, np.int8)
        return QUARTER_SIGNS[np.bitwise_count(np.arange(self._pixels, dtype=np.int32)) & 3]

    def __len__(self) -> int:
        return self.rows.size

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, ratio={self.ratio}, seed={self.seed})"

    def patterns(self, start: int = 0, stop: int | None = None) -> NDArray[np.uint8]:
        """Return patterns `start` to `stop` as 0 or 1, in (stop - start, height, width)."""
        span = self._span(start, stop)
        patterns = np.empty((span.stop - span.start, *self.shape), np.uint8)
        for index, pattern in enumerate(patterns):
            if index % 32 == 0:
                words = self.bundle(span.start + index, min(32, len(patterns) - index))
            pattern[...] = words >> index % 32 & 1
        return patterns

    def bundle(self, start: int, count: int) -> NDArray:
        words = np.empty(self.shape, word_type(count))
        span = self._span(start, start + count)
        rows, signs = self._walsh_rows
        fill_bundle(words.view(f"i{words.itemsize}"), rows[span], signs[span], self._twisted)
        return words

    def operator(self, dtype: DTypeLike = np.float64) -> "WalshOperator":
        """Return A = (2P - 1) / sqrt(n), which acts on ``image.ravel()``."""
        from ._walsh_operator import WalshOperator

        return WalshOperator(*self._walsh_rows, self._pixel_signs, dtype)

    def coefficients(
        self,
        readings: ArrayLike,
        *,
        complements: ArrayLike | None = None,
        total: float | None = None,
    ) -> NDArray[np.float64]:
        lit = self._one_each(readings, "readings")
        if complements is not None:
            return (lit - self._one_each(complements, "complements")) / np.sqrt(self._pixels)
        if total is None or np.isnan(total):
            total = self._estimate_total(lit) if np.isfinite(lit).any() else np.nan
        return (2 * lit - total) / np.sqrt(self._pixels)

    @abstractmethod
    def _estimate_total(self, readings: NDArray[np.float64]) -> float: ...

    def to_record(self) -> tuple[dict[str, Any], NDArray]:
        # A seed may exceed what a JSON reader keeps exactly.
        return self._describe() | {"ratio": self.ratio, "seed": str(self.seed)}, self.rows.copy()

    @classmethod
    def _restore(cls, description: Mapping[str, Any], array: NDArray) -> Self:
        sampling = cls.__new__(cls)
        sampling.shape = _check_shape(description["shape"])
        sampling.ratio, sampling.seed = float(description["ratio"]), int(description["seed"])
        n = sampling._pixels
        if array.ndim != 1 or array.dtype.kind not in "iu" or np.any((array < 0) | (array >= n)):
            raise ValueError(f"its rows are not a list of whole numbers below {n}")
        sampling._keep(array)
        if not len(sampling) or np.bincount(sampling.rows).max() > 1:
            raise ValueError("its rows are absent or repeated")
        return sampling


def _check_shape(shape: Any) -> tuple[int, int]:
    sides = (shape, shape) if np.ndim(shape) == 0 else tuple(shape)
    if len(sides) != 2 or not all(map(is_whole, sides)):
        raise InputError(f"The size must be a whole height and width, not {shape!r}.")
    height, width = map(int, sides)
    for side in (height, width):
        if not 1 <= side <= MAX_SIDE:
            raise InputError(f"A side must be a power of two up to {MAX_SIDE}, not {side}.")
        if side & (side - 1):
            above = 1 << side.bit_length()
            raise InputError(
                f"A side must be a power of two, not {side}. Use {above // 2} or {above}."
            )
    if height * width < 2:
        raise InputError("An image needs at least two pixels, not 1 x 1.")
    return height, width
