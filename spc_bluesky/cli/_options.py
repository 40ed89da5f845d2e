"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

BenchOption = Annotated[
    str,
    Option(
        "--bench",
        metavar="NAME|FILE",
        envvar="SPC_BENCH",
        help="A shipped bench's name, or a bench file.",
    ),
]
DataDirOption = Annotated[
    Path | None,
    Option(
        "--data-dir",
        metavar="DIR",
        envvar="SPC_DATA_DIR",
        help="Where runs are kept; by default, where the bench file says.",
    ),
]
SetOption = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a key of the bench file. Repeatable."),
]
MethodOption = Annotated[
    str | None,
    Option("--method", metavar="NAME", help="linear, bpdn, spgl1, tv or nonlocal."),
]
OutOption = Annotated[
    Path | None,
    Option("--out", metavar="FILE", help="Save the image; the extension chooses the format."),
]
