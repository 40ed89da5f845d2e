"""Runs and images as a terminal shows them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from PIL import Image
from rich.color import Color
from rich.console import Console
from rich.style import Style
from rich.table import Table
from rich.text import Text

from ..catalog._listing import summary
from ..records import Analysis

_PICTURE_COLUMNS = 64
_RAMP = " .:-=+*#%@"
_COLOURS = {"abort": "yellow", "fail": "red", "running": "cyan"}
# Of a start document, these are said elsewhere in a summary or mean nothing to a reader.
_NOT_LISTED = {"uid", "time", "spc", "size", "versions", "hints", "plan_type", "plan_args"}


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    """One line for each run; columns that would be empty are left out."""
    columns = {
        "id": [row["scan_id"] for row in rows],
        "uid": [row["uid"][:8] for row in rows],
        "time": [row["time"][:16].replace("T", " ") for row in rows],
        "plan": [
            f"{row['method']} of {row['raw_uid'][:8]}"
            if row["kind"] == "analysis"
            else row["plan_name"]
            for row in rows
        ],
        **{key: [row[key] for row in rows] for key in ("size", "ratio", "sample", "user")},
        "status": [row["exit_status"] or "running" for row in rows],
    }
    columns = {name: cells for name, cells in columns.items() if any(c is not None for c in cells)}
    table = Table(box=None, pad_edge=False, collapse_padding=True, padding=(0, 1))
    for name in columns:
        free_text = name in ("sample", "user")
        table.add_column(name, no_wrap=not free_text, overflow="fold")
    for *cells, status in zip(*columns.values(), strict=True):
        table.add_row(*map(_text, cells), Text(status, _COLOURS.get(status, "")))
    _console().print(table)


def print_summary(run: Any, analyses: Sequence[Any]) -> None:
    """What a run is, how it ended, and what has been made of it."""
    start, facts = run.start, summary(run.metadata)
    section = start.get("spc", {}) if facts["kind"] else {}
    lines = {
        "uid": facts["uid"],
        "time": facts["time"],
        "duration": facts["duration_s"] and f"{facts['duration_s']:.1f} s",
        "status": facts["exit_status"] or "running",
        "reason": facts["reason"],
        **{key: value for key, value in start.items() if key not in _NOT_LISTED},
        "streams": ", ".join(run),
    }
    if facts["kind"] == "scan":
        sampling, calibration = section["sampling"], section.get("calibration") or {}
        lines["patterns"] = f"{sampling['count']} {sampling['family']}, {section['scheme']}"
        lines["calibration"] = calibration.get("uid") or "none"
    elif facts["kind"] in ("calibration", "level") and "primary" in list(run):
        stream = run.v3["primary"]
        scalars = [key for key, form in stream.metadata["data_keys"].items() if not form["shape"]]
        lines |= {key: stream[key].read()[-1] for key in scalars}
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold")
    table.add_column(overflow="fold")
    for name, value in lines.items():
        if value is not None and value != "":
            table.add_row(_text(name), _text(value))
    for analysis in map(summary, (other.metadata for other in analyses)):
        outcome = analysis["reason"] or analysis["exit_status"] or "running"
        table.add_row("analysis", _text(f"{analysis['uid'][:8]} {analysis['method']}: {outcome}"))
    _console().print(table)


def print_analysis(analysis: Analysis) -> None:
    """How an image was made, and whatever casts doubt on it."""
    facts = [
        " x ".join(map(str, analysis.image.shape)),
        f"{analysis.iterations} iterations in {analysis.time:.2f} s",
        *([] if analysis.converged else ["not converged"]),
        *([] if (e := analysis.holdout_error) is None else [f"hold-out error {100 * e:.1f} %"]),
    ]
    console = _console()
    console.print(_text(f"Scan {analysis.raw_uid[:8]} by {analysis.method}: {', '.join(facts)}"))
    for warning in analysis.warnings:
        console.print(_text(f"  Warning: {warning}"), style="yellow")


def print_picture(analysis: Analysis) -> None:
    """Draw in half blocks, or else in ASCII: a video's last frame, a cube's mean."""
    image = np.nan_to_num(analysis.image)
    if analysis.layout in ("video", "cube"):
        image = image[-1] if analysis.layout == "video" else image.mean(axis=0)
    low, high = np.percentile(image, [0.1, 99.9])
    levels = np.clip(255 * (image - low) / (high - low or 1), 0, 255).astype(np.uint8)
    console = _console()
    scale = min(_PICTURE_COLUMNS, console.width) / max(image.shape[:2])
    # A character is twice as tall as it is wide.
    width, lines = max(1, round(scale * image.shape[1])), max(1, round(scale * image.shape[0] / 2))
    picture = Image.fromarray(levels)
    if console.color_system in ("256", "truecolor") and not (
        console.no_color or console.options.ascii_only
    ):
        pixels = np.asarray(picture.convert("RGB").resize((width, 2 * lines), Image.Resampling.BOX))
        for upper, lower in zip(pixels[::2].tolist(), pixels[1::2].tolist(), strict=True):
            styles = (
                Style(color=Color.from_rgb(*above), bgcolor=Color.from_rgb(*below))
                for above, below in zip(upper, lower, strict=True)
            )
            console.print(Text.assemble(*(("\N{UPPER HALF BLOCK}", style) for style in styles)))
    else:
        for row in np.asarray(picture.convert("L").resize((width, lines), Image.Resampling.BOX)):
            console.print(Text("".join(_RAMP[int(grey) * len(_RAMP) // 256] for grey in row)))


def _console() -> Console:
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = 240  # for grep, a run is one line
    return console


def _text(value: object) -> Text:
    """Users' words as they are: neither markup nor commands to the terminal."""
    words = "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
    return Text("".join(c if c.isprintable() else " " for c in words))
