"""Copying one run from its journal into Tiled, safely however often it is tried."""

import math
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from bluesky_tiled_plugins import TiledWriter
from tiled.client.container import Container

from ._embedded import file_uri
from ._folder import DataFolder
from ._journal import Document, read_journal

_BATCH_BYTES = 16_000_000
_BYTES_PER_KEY = 500  # a value and its timestamp, as Python objects in a row


class _Resuming:
    """The catalog as TiledWriter sees it: creating a run that exists returns that run."""

    def __init__(self, catalog: Container, run: Container | None) -> None:
        self._catalog = catalog
        self._run = run

    def include_data_sources(self) -> "_Resuming":
        return self

    def create_container(self, **arguments: Any) -> Container:
        run = self._catalog.create_container(**arguments) if self._run is None else self._run
        return run.include_data_sources()


def announce(catalog: Container, start: Document) -> None:
    """Show a run that is in progress: its start document, and no data yet."""
    if _find(catalog, start["uid"]) is None:
        TiledWriter(_Resuming(catalog, None))("start", start)


def transfer(catalog: Container, folder: DataFolder, uid: str) -> None:
    """Write a run that has ended. Its stop document goes in last, so it marks a whole run."""
    if (run := _find(catalog, uid)) is not None:
        if "stop" in run.metadata:
            return
        # Whatever an interrupted attempt left goes; the run keeps its place in the catalog.
        run.delete_contents(recursive=True, external_only=False)
    journal = folder.journal(uid)
    writer = TiledWriter(
        _Resuming(catalog, run),
        patches={"stream_resource": partial(_locate, folder.traces)},
        batch_size=_batch_size(journal),
        max_array_size=0,  # SQLite has no list columns, so every array goes to zarr
    )
    for name, doc in read_journal(journal):
        writer(name, doc)


def _locate(traces: Path, resource: Document) -> Document:
    """Point a resource at its file in the data folder, which may have moved since the run."""
    _, inside, name = resource.get("uri", "").replace("\\", "/").rpartition(f"/{traces.name}/")
    if inside and (path := traces / unquote(name)).exists():
        return {**resource, "uri": file_uri(path)}
    return resource


def _find(catalog: Container, uid: str) -> Container | None:
    try:
        return Container.__getitem__(catalog, uid).base  # never a match on part of a uid
    except KeyError:
        return None


def _batch_size(journal: Path) -> int:
    """As many events as fit in the memory allowed, in the stream whose events are largest."""
    largest = 1
    for name, doc in read_journal(journal):
        if name == "descriptor":
            shapes = [
                key["shape"] or () for key in doc["data_keys"].values() if "external" not in key
            ]
            size = sum(_BYTES_PER_KEY + 8 * math.prod(n or 1 for n in shape) for shape in shapes)
            largest = max(largest, size)
    return max(1, _BATCH_BYTES // largest)
