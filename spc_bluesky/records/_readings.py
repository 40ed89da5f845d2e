"""The table of raw readings, and its form as fixed-length rows of a stream."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from event_model import DataKey
from numpy.typing import NDArray

from ._format import array_key

DARK = -1
"""In place of an exposure's number: every mirror was off."""
FULL = -2
"""In place of an exposure's number: every mirror was on."""

# The cost of an event is per row, not per value, so readings travel in wide, padded rows.
_ROW = 1024
_STORED_AS = {
    "exposure": "<i4",
    "reading": "<f8",
    "elapsed": "<f8",
    "flicker": "<f4",
    "reference": "<f4",
}


@dataclass(frozen=True)
class Readings:
    """Raw readings in the order of their measurement, one column to a field."""

    exposure: NDArray[np.integer]
    """Which exposure of the scan each belongs to, or DARK or FULL."""
    reading: NDArray[np.floating]
    """The detector's mean. An array-valued detector adds an axis of channels."""
    elapsed: NDArray[np.floating] | None = None
    """Seconds since the scan began."""
    flicker: NDArray[np.floating] | None = None
    """The share of the reading that is mains flicker."""
    reference: NDArray[np.floating] | None = None
    """The mean of the reference photodiode."""

    def __len__(self) -> int:
        return len(self.exposure)

    def __getitem__(self, chosen: slice | NDArray[Any]) -> Self:
        return type(self)(**{name: column[chosen] for name, column in self.columns().items()})

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return the columns that are present, by name."""
        named = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: column for name, column in named if column is not None}

    @classmethod
    def concatenate(cls, tables: Sequence[Self]) -> Self:
        """Join tables that have the same columns."""
        if not tables:
            return cls(np.empty(0, np.int32), np.empty(0))
        columns = [table.columns() for table in tables]
        return cls(**{name: np.concatenate([c[name] for c in columns]) for name in columns[0]})

    def describe(self, source: str) -> dict[str, DataKey]:
        """Return the data keys of the stream that `rows` fills."""
        scalar: DataKey = {"source": source, "dtype": "integer", "shape": [], "dtype_numpy": "<i8"}
        arrays = {
            name: array_key(source, (_ROW, *column.shape[1:]), _STORED_AS[name])
            for name, column in self.columns().items()
        }
        return {**arrays, "count": scalar, "part": scalar}

    def rows(self, part: int = 0) -> dict[str, list[Any]]:
        """Return the data of an event page. `count` says how many values of each row are real."""
        counts = [min(_ROW, len(self) - start) for start in range(0, len(self), _ROW)]
        data: dict[str, list[Any]] = {"count": counts, "part": [part] * len(counts)}
        for name, column in self.columns().items():
            padded = np.zeros((len(counts) * _ROW, *column.shape[1:]), _STORED_AS[name])
            padded[: len(self)] = column
            data[name] = list(padded.reshape(len(counts), _ROW, *column.shape[1:]))
        return data

    @classmethod
    def from_rows(cls, data: Mapping[str, Any]) -> Self:
        """Undo `rows`."""
        real = np.arange(_ROW) < np.asarray(data["count"])[:, None]
        present = _STORED_AS.keys() & data.keys()
        return cls(**{name: np.asarray(data[name], _STORED_AS[name])[real] for name in present})
