"""The `spc` section of a start document, which says how to read the rest of the run."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any, Literal

import numpy as np
from event_model import DataKey
from numpy.typing import DTypeLike

from ..errors import InputError, StorageError
from ..sensing import Sampling
from ._exposures import Scheme

FORMAT = 1

Kind = Literal["scan", "calibration", "level", "analysis"]
Document = tuple[str, dict[str, Any]]


def stamp(kind: Kind, **fields: Any) -> dict[str, Any]:
    """Return the `spc` section for a run of this kind."""
    return {"format": FORMAT, "kind": kind, "version": version("spc-bluesky"), **fields}


def kind_of(start: Mapping[str, Any]) -> str | None:
    """Return "scan", "calibration", "level" or "analysis"; None for the run of another plan."""
    section = start.get("spc")
    return section.get("kind") if isinstance(section, Mapping) else None


def section_of(start: Mapping[str, Any], kind: Kind) -> Mapping[str, Any]:
    """Return the `spc` section of a run that must be of this kind, in a format that we know."""
    uid = start["uid"][:8]
    if (found := kind_of(start)) != kind:
        what = f"of kind {found!r}" if found else f"from the plan {start.get('plan_name')!r}"
        raise InputError(f"Run {uid} is {what}, not {kind!r}. `spc runs` lists what is stored.")
    section: Mapping[str, Any] = start["spc"]
    if section["format"] > FORMAT:
        raise StorageError(
            f"Run {uid} has format {section['format']}, and this release reads up to {FORMAT}. "
            f"Upgrade spc-bluesky to {section['version']} or later."
        )
    return section


def scan_metadata(
    sampling: Sampling, scheme: Scheme, md: Mapping[str, Any] | None = None, **fields: Any
) -> dict[str, Any]:
    """Return a scan's start metadata: the user's `md`, under the keys that describe the scan.

    `fields` join the `spc` section.
    """
    description, _ = sampling.to_record()
    height, width = sampling.shape
    facts = {
        "shape": [height, width],
        "size": max(height, width),
        "ratio": description.get("ratio", len(sampling) / (height * width)),
        "spc": stamp("scan", sampling=description, scheme=scheme, **fields),
    }
    if taken := sorted(facts.keys() & (md or {}).keys()):
        raise InputError(
            f"The metadata key {taken[0]!r} describes the scan itself. "
            f"Give yours another name, such as 'sample_{taken[0]}'."
        )
    return {**(md or {}), **facts}


def array_key(source: str, shape: tuple[int, ...], dtype: DTypeLike) -> DataKey:
    """Describe an array-valued key of a stream."""
    return {
        "source": source,
        "dtype": "array",
        "shape": list(shape),
        "dtype_numpy": np.dtype(dtype).str,
    }
