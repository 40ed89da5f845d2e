"""The main facts of many runs, without a client object for each."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from bluesky_tiled_plugins import CatalogOfBlueskyRuns

from ..records import kind_of

_FROM_START = (
    "uid",
    "scan_id",
    "plan_name",
    "sample",
    "user",
    "size",
    "ratio",
    "method",
    "raw_uid",
)


def summary(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """One run as ``spc runs --json`` prints it; None stands for what it does not have."""
    start, stop = metadata["start"], metadata.get("stop") or {}
    began = datetime.fromtimestamp(start["time"]).astimezone()
    return {
        **{key: start.get(key) for key in _FROM_START},
        "kind": kind_of(start),
        "time": began.isoformat(timespec="seconds"),
        "duration_s": round(stop["time"] - start["time"], 3) if stop else None,
        "exit_status": stop.get("exit_status"),
        "reason": stop.get("reason") or None,
    }


def summaries(runs: CatalogOfBlueskyRuns, latest: int | None = None) -> list[dict[str, Any]]:
    """All the runs, or the latest so many, oldest first."""
    chosen = runs.values() if latest is None else runs.values().tail(latest)
    return [
        summary(run.item["attributes"]["metadata"]) for run in chosen if "start" in run.metadata
    ]
