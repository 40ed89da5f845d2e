"""A scan's image, and the analysis run that stores it."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, Self

import numpy as np
from event_model import ComposeRunBundle, compose_run
from numpy.typing import NDArray

from ..errors import InputError
from ..reconstruction import Reconstruction, reconstruct
from ..reconstruction._result import UNCONFIRMED
from ._correction import Measurement, measure
from ._format import Document, array_key, section_of, stamp
from ._readings import Readings
from ._scan import Scan

Layout = Literal["image", "video", "colour", "cube"]

# Copied from the scan, so that one query finds a scan together with its analyses.
_INHERITED = ("sample", "user", "size", "shape", "ratio")


@dataclass(frozen=True)
class Analysis:
    """An image with the facts of its making. With several images, each figure is the worst."""

    image: NDArray[np.float32]
    """(height, width); frames or channels come first, and red, green and blue last."""
    raw_uid: str
    method: str
    inherited: Mapping[str, Any]
    """The scan's sample, user, size, shape and ratio."""
    layout: Layout
    parameters: Mapping[str, Any]
    iterations: int
    residual: float
    noise: float
    time: float
    """Seconds in the solver."""
    converged: bool
    holdout_error: float | None
    missing: int
    """Coefficients for which there was no reading."""
    warnings: tuple[str, ...]

    def documents(self) -> list[Document]:
        """Return a new analysis run: one event for each frame of a video, else one in all."""
        facts = {name: getattr(self, name) for name in self._facts()}
        facts["warnings"] = list(self.warnings)
        run = _open_run(self.raw_uid, self.method, self.inherited, **facts)
        images = self.image if self.layout == "video" else self.image[None]
        stream = run.compose_descriptor(
            "primary", {"image": array_key(self.method, images.shape[1:], images.dtype)}
        )
        documents: list[tuple[str, Any]] = [
            ("start", run.start_doc),
            ("descriptor", stream.descriptor_doc),
            *(
                ("event", stream.compose_event({"image": i}, {"image": time.time()}))
                for i in images
            ),
            ("stop", run.compose_stop()),
        ]
        return documents

    @classmethod
    def from_run(cls, run: Any) -> Self:
        """Read an analysis run of a catalog."""
        run = run.v3
        start, stop = run.metadata["start"], run.metadata.get("stop") or {}
        section = section_of(start, "analysis")
        if stop.get("exit_status") != "success":
            reason = stop.get("reason") or "It was cut short. Run `spc reconstruct` on the scan."
            raise InputError(f"Analysis {start['uid'][:8]} has no image. {reason}")
        images = run["primary"]["image"].read()
        facts = {name: section[name] for name in cls._facts()}
        facts["warnings"] = tuple(facts["warnings"])
        image = images if section["layout"] == "video" else images[0]
        return cls(image, start["raw_uid"], start["method"], _inherit(start), **facts)

    @classmethod
    def _facts(cls) -> list[str]:
        """Name the fields that the `spc` section holds: `layout` and all after it."""
        names = [field.name for field in fields(cls)]
        return names[names.index("layout") :]


def failed_analysis_documents(
    raw_start: Mapping[str, Any], method: str, reason: str
) -> list[Document]:
    """Return an analysis run with no image, which says why."""
    run = _open_run(raw_start["uid"], method, _inherit(raw_start))
    return [("start", dict(run.start_doc)), ("stop", dict(run.compose_stop("fail", reason)))]


def _inherit(start: Mapping[str, Any]) -> dict[str, Any]:
    return {key: start[key] for key in _INHERITED if key in start}


def _open_run(
    raw_uid: str, method: str, inherited: Mapping[str, Any], **facts: Any
) -> ComposeRunBundle:
    links = {"plan_name": "reconstruct", "raw_uid": raw_uid, "method": method}
    return compose_run(metadata={**inherited, **links, "spc": stamp("analysis", **facts)})


def measurements(scan: Scan) -> list[Measurement]:
    """Return the coefficients of each LED of a colour scan, or of each channel of a detector."""
    section = scan.start["spc"]
    tables: Sequence[Readings] = scan.parts
    if (reading := tables[0].reading).ndim > 1:
        channels = reading.reshape(len(reading), -1).T
        tables = [replace(tables[0], reading=channel) for channel in channels]
    frames, saturation = section.get("frames", 1), section.get("saturation_volts")
    return [
        measure(scan.sampling, table, scan.scheme, frames=frames, saturation=saturation)
        for table in tables
    ]


def analyse(scan: Scan, method: str = "bpdn", **options: Any) -> Analysis:
    """Reconstruct a scan from the readings that it has. `options` go to `reconstruct`."""
    section = scan.start["spc"]
    if "leds" in section and len(scan.parts) < len(section["leds"]):
        raise InputError(f"Colour scan {scan.uid[:8]} ended before its last LED. Run it again.")
    measured = measurements(scan)
    results: list[Reconstruction] = []
    for measurement in measured:
        settings = {"noise": measurement.noise, **options}
        for y in measurement.y[np.isfinite(measurement.y).any(axis=1)]:
            results.append(reconstruct(measurement.sampling, y, method, **settings))
            # Each frame of a video starts from the last; one check of the fit serves them all.
            settings |= {"start": results[-1], "validate": False}

    images = np.array([result.image for result in results], np.float32)
    layout: Layout
    if "frames" in section:
        layout, image = "video", images
    elif "leds" in section:
        layout, image = "colour", _white_balance(images, section["white"])
    elif scan.parts[0].reading.ndim > 1:
        layout, image = "cube", images
    else:
        layout, image = "image", images[0]

    missing = sum(int(np.isnan(measurement.y).sum()) for measurement in measured)
    warnings = [*(section.get("calibration") or {}).get("warnings", ())]
    if missing:
        planned = sum(measurement.y.size for measurement in measured)
        warnings.append(f"{missing} of {planned} patterns have no reading, and were left out.")
    warnings += [warning for measurement in measured for warning in measurement.warnings]
    warnings += [warning for result in results for warning in result.warnings]
    if section.get("calibration"):
        # Only a streamed scan has a calibration, and its frames' numbers prove the fit.
        warnings = [warning for warning in warnings if warning != UNCONFIRMED]
    errors = [r.holdout_error for r in results if r.holdout_error is not None]
    return Analysis(
        image,
        scan.uid,
        method,
        _inherit(scan.start),
        layout,
        parameters=dict(results[0].parameters),
        iterations=max(int(result.iterations) for result in results),
        residual=max(float(result.residual) for result in results),
        noise=max(float(result.noise) for result in results),
        time=sum(result.time for result in results),
        converged=all(result.converged for result in results),
        holdout_error=float(max(errors)) if errors else None,
        missing=missing,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _white_balance(
    channels: NDArray[np.float32], white: Sequence[float] | None
) -> NDArray[np.float32]:
    """Scale red, green and blue so that white, or else each one's highlights, are equal."""
    highlights = np.percentile(channels, 99, axis=(1, 2))
    levels = highlights if white is None else np.multiply(white, max(highlights / white))
    balanced = np.moveaxis(channels, 0, -1) / np.maximum(levels, np.finfo(np.float32).tiny)
    return np.ascontiguousarray(balanced, np.float32)
