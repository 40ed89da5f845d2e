"""What an experiment file may say."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, ConfigDict, Field, PositiveFloat, PrivateAttr, model_validator

from ._bench import Method
from ._mistakes import suggest
from ._model import Section
from ._yaml import Document, Location

MAX_CALLS = 10_000

PlanName = Literal[
    "calibrate",
    "dark_frame",
    "total_intensity",
    "noiselet_scan",
    "hadamard_scan",
    "video_scan",
    "colour_scan",
    "stepped_scan",
]
_ACTIONS = ("plan", "move", "sleep", "steps")
_INSTRUCTIONS = {*_ACTIONS, "sweep", "repeat", "analyses", "seed", "differential"}
# Bluesky and the plans fill these in.
_RESERVED = {"uid", "time", "scan_id", "plan_name", "plan_type", "plan_args", "hints", "detectors"}
_RESERVED |= {"spc", "size", "shape", "ratio", "experiment", "raw_uid", "data_groups", "bench"}


def _sides(value: Any) -> Any:
    sides = value if isinstance(value, list | tuple) and len(value) == 2 else [value]
    for side in sides:
        if not (str(side).removesuffix(".0").isdecimal() and 0 < float(side) <= 1 << 20):
            raise ValueError(
                f"expected a side such as 256, or [height, width], but found {value!r}"
            )
        if (whole := int(float(side))) & (whole - 1):
            above = 1 << whole.bit_length()
            raise ValueError(f"expected a power of two, not {side}; use {above // 2} or {above}")
    return value


def _storable(value: Any) -> Any:
    """Refuse what a start document would reject, or the catalog would quietly change."""
    if isinstance(value, Mapping):
        for key in value:
            if not key or "." in key or "/" in key:
                raise ValueError(f"the key {key!r} cannot be stored; write it with no . or /")
    if isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            _storable(item)
    elif isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{value} cannot be stored; put it in quotes")
    elif isinstance(value, int) and abs(value) > 2**53:
        raise ValueError(f"{value} is too long to be stored as a number; put it in quotes")
    return value


class Metadata(Section):
    """Recorded in each run's start document. Any further keys are welcome."""

    model_config = ConfigDict(extra="allow")

    sample: str | None = None
    """What is in front of the camera."""
    user: str | None = None
    """Who is measuring."""
    project: str | None = None
    group: str | None = None
    owner: str | None = None
    data_session: str | None = None

    @model_validator(mode="after")
    def _fits_a_start_document(self) -> Self:
        own = _storable(self.model_extra or {})
        if strays := sorted(_INSTRUCTIONS & own.keys()):
            raise ValueError(f"{strays[0]} would have no effect here; check its indentation")
        if taken := sorted(_RESERVED & own.keys()):
            raise ValueError(
                f"the key {taken[0]} is set by the plan; name yours sample_{taken[0]}, say"
            )
        return self


class Arguments(Section):
    """What a step may pass to a plan. Where it says nothing, the plan's default holds."""

    size: Annotated[int | tuple[int, int], BeforeValidator(_sides)] | None = None
    """The image's side in pixels, a power of two, or [height, width]."""
    ratio: float | None = Field(default=None, gt=0, le=1)
    """Patterns for each pixel."""
    seed: int | None = Field(default=None, ge=0, le=2**53)
    """Chooses the patterns."""
    differential: bool | None = None
    """Follow each pattern with its complement."""
    order: Literal["variable-density", "sequency", "cake-cutting", "natural"] | None = None
    """Which Hadamard patterns come first."""
    family: Literal["noiselet", "hadamard"] | None = None
    """The patterns of a plan that can use either."""
    frames: int | None = Field(default=None, ge=1, le=1_000_000)
    """The length of a video."""
    white: tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None = None
    """The signal of a white card under the red, green and blue LED."""
    detector: str | None = None
    """The bench's device that a stepped scan reads."""
    key: str | None = None
    """Which of that detector's values is the light."""
    num: int | None = Field(default=None, ge=1, le=100_000)
    """How many readings of the dark level or the total intensity."""
    adjust_led: bool | None = None
    """Let the calibration choose the LED's current."""
    analyses: tuple[Method, ...] | None = None
    """Methods to reconstruct with; by default, the bench's."""


class Range(Section):
    """Evenly spaced values, with both ends."""

    start: float
    stop: float
    num: int = Field(ge=2, le=MAX_CALLS)
    """How many values."""


class Step(Arguments):
    """One of: a plan, a move, a sleep, or a group of steps, which inherit its arguments."""

    plan: PlanName | None = None
    """The plan to run."""
    move: dict[str, Any] | None = Field(default=None, min_length=1)
    """Devices, and where each goes. They move together."""
    sleep: float | None = Field(default=None, ge=0, le=1e6)
    """Seconds to wait."""
    steps: tuple["Step", ...] | None = Field(default=None, min_length=1)
    """Steps that are swept or repeated together."""
    sweep: dict[str, Any] = Field(
        default_factory=dict,
        json_schema_extra={
            "additionalProperties": {"anyOf": [{"type": "array"}, Range.model_json_schema()]}
        },
    )
    """Values for arguments or devices. Each combination runs; the first key changes slowest."""
    repeat: int = Field(default=1, ge=1, le=MAX_CALLS)
    """How many times to run the step, at each point of its sweep."""
    metadata: Metadata = Metadata()

    @model_validator(mode="before")
    @classmethod
    def _is_a_mapping(cls, data: Any) -> Any:
        if isinstance(data, str):
            plan = data if data in get_args(PlanName) else "NAME"
            advice = "" if plan == data else f". {suggest(data, get_args(PlanName))}"
            raise ValueError(f"expected `- plan: {plan}`, but found {data!r} alone{advice}")
        return data

    @model_validator(mode="after")
    def _does_one_thing(self) -> Self:
        found = [action for action in _ACTIONS if getattr(self, action) is not None]
        if len(found) > 1:
            raise ValueError(f"one step has both {found[0]} and {found[1]}; start each with a dash")
        if not found:
            raise ValueError(f"a step needs one of {', '.join(_ACTIONS)}")
        return self


class Experiment(Section):
    """An experiment file."""

    format: Literal[1] = 1
    """Version of the file format."""
    name: str = "experiment"
    """Recorded in every run; by default, the file's name."""
    description: str = ""
    """What it is for."""
    metadata: Metadata = Metadata()
    analyses: tuple[Method, ...] | None = None
    """Methods to reconstruct every scan with; by default, the bench's."""
    steps: tuple[Step, ...] = Field(min_length=1)
    """What to do, in order."""

    _document: Document | None = PrivateAttr(None)

    def _describe(self, location: Location) -> str:
        """Return the file, line and key of a location, to start a message with."""
        return (self._document or Document(self.name)).describe(location)
