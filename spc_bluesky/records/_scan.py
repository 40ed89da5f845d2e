"""A raw scan, gathered from its documents or read back from a catalog."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from event_model import compose_run, pack_event_page

from ..errors import InputError
from ..sensing import Sampling
from ._exposures import Scheme
from ._format import Document, array_key, scan_metadata, section_of
from ._readings import Readings


@dataclass(frozen=True)
class Scan:
    """All that a reconstruction needs of a raw run, whether or not the run has ended."""

    start: Mapping[str, Any]
    stop: Mapping[str, Any] | None
    sampling: Sampling
    parts: tuple[Readings, ...]
    """One table for each LED of a colour scan; otherwise a single table."""

    @property
    def uid(self) -> str:
        """The raw run's uid."""
        return str(self.start["uid"])

    @property
    def scheme(self) -> Scheme:
        """Whether each pattern was followed by its complement."""
        scheme: Scheme = self.start["spc"]["scheme"]
        return scheme

    @property
    def readings(self) -> Readings:
        """Every raw reading, in the order of measurement."""
        return Readings.concatenate(self.parts)

    @classmethod
    def from_documents(cls, documents: Iterable[tuple[str, Mapping[str, Any]]]) -> "Scan":
        """Gather the documents of one run."""
        collector = ScanCollector()
        for name, document in documents:
            collector(name, document)
        return collector.scan()

    @classmethod
    def from_run(cls, run: Any) -> Self:
        """Read a BlueskyRun of a catalog."""
        run = run.v3
        start = run.metadata["start"]
        section = section_of(start, "scan")
        streams = list(run)
        if "sampling" not in streams:
            raise _no_patterns(start)
        sampling = Sampling.from_record(section["sampling"], run["sampling"]["rows"].read()[0])
        parts: dict[int, list[Readings]] = {}
        if "primary" in streams:
            stream = run["primary"]
            stepped = section.get("detector_key")
            keys = ("exposure", "time", stepped) if stepped else stream.metadata["data_keys"]
            data = {key: stream[key].read() for key in keys}
            _add_rows(parts, start, data, data.get("time"))
        return cls(start, run.metadata.get("stop"), sampling, _joined(parts))


class ScanCollector:
    """A document callback that keeps one scan. `scan` may be called from another thread."""

    def __init__(self) -> None:
        self._start: Mapping[str, Any] | None = None
        self._stop: Mapping[str, Any] | None = None
        self._streams: dict[str, str] = {}
        self._sampling: Sampling | None = None
        self._parts: dict[int, list[Readings]] = {}

    def __call__(self, name: str, document: Mapping[str, Any]) -> None:
        """Take the run's next document."""
        if name == "start":
            section_of(document, "scan")
            self._start = document
        elif name == "descriptor":
            self._streams[document["uid"]] = document["name"]
        elif name == "event":
            self("event_page", pack_event_page(document))  # type: ignore[arg-type]
        elif name == "event_page" and self._start is not None:
            stream, data = self._streams.get(document["descriptor"]), document["data"]
            if stream == "sampling":
                description = self._start["spc"]["sampling"]
                self._sampling = Sampling.from_record(description, np.asarray(data["rows"][0]))
            elif stream == "primary":
                _add_rows(self._parts, self._start, data, document["time"])
        elif name == "stop":
            self._stop = document

    def scan(self) -> Scan:
        """Return the scan as far as it has come."""
        if self._start is None:
            raise InputError("There is no start document. Subscribe before the run opens.")
        if self._sampling is None:
            raise _no_patterns(self._start)
        return Scan(self._start, self._stop, self._sampling, _joined(self._parts))


def _no_patterns(start: Mapping[str, Any]) -> InputError:
    return InputError(f"Scan {start['uid'][:8]} ended before it showed a pattern. Run it again.")


def _add_rows(
    parts: dict[int, list[Readings]], start: Mapping[str, Any], data: Mapping[str, Any], times: Any
) -> None:
    if key := start["spc"].get("detector_key"):
        # A stepped scan has one ordinary event for each exposure.
        elapsed = np.asarray(times, float) - start["time"]
        steps = Readings(np.asarray(data["exposure"]), np.asarray(data[key], float), elapsed)
        parts.setdefault(0, []).append(steps)
        return
    columns = {key: np.asarray(column) for key, column in data.items()}
    for part in np.unique(columns["part"]):
        rows = {key: column[columns["part"] == part] for key, column in columns.items()}
        parts.setdefault(int(part), []).append(Readings.from_rows(rows))


def _joined(parts: dict[int, list[Readings]]) -> tuple[Readings, ...]:
    count = max(list(parts), default=0) + 1
    return tuple(Readings.concatenate(list(parts.get(part, ()))) for part in range(count))


def compose_scan(
    sampling: Sampling,
    *parts: Readings,
    scheme: Scheme,
    md: Mapping[str, Any] | None = None,
    **fields: Any,
) -> list[Document]:
    """Return the documents of a raw run for readings that were measured elsewhere.

    `fields` join the `spc` section of the start document.
    """
    run = compose_run(metadata=scan_metadata(sampling, scheme, md, **fields))
    now = time.time()
    _, rows = sampling.to_record()
    patterns = run.compose_descriptor(
        "sampling", {"rows": array_key("import", rows.shape, rows.dtype)}
    )
    primary = run.compose_descriptor("primary", parts[0].describe("import"))
    documents: list[tuple[str, Any]] = [
        ("start", run.start_doc),
        ("descriptor", patterns.descriptor_doc),
        ("event", patterns.compose_event({"rows": rows}, {"rows": now})),
        ("descriptor", primary.descriptor_doc),
    ]
    for part, readings in enumerate(parts):
        if len(readings):
            data = readings.rows(part)
            timestamps = {key: [now] * len(column) for key, column in data.items()}
            documents.append(("event_page", primary.compose_event_page(data, timestamps)))
    return [*documents, ("stop", run.compose_stop())]
