"""The benches, experiments and profiles that come with the package."""

import os
from pathlib import Path
from typing import Literal

from ..errors import InputError
from ._mistakes import suggest

Folder = Literal["devices", "plans", "profiles"]


def shipped_folder(name: Folder) -> Path:
    """Return a shipped folder: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "_shipped" / name
    return installed if installed.is_dir() else package.parent / name


def find_file(name_or_path: str | os.PathLike[str], folder: Folder) -> Path:
    """Return the file of that path, or else the shipped file of that name."""
    path = Path(os.path.expanduser(name_or_path))  # noqa: PTH111 (Path's raises on "~typo")
    if os.path.isfile(path):  # noqa: PTH113 (Path's raises on a name that is too long)
        return path
    shipped = {file.stem: file for file in sorted(shipped_folder(folder).glob("*.yaml"))}
    if found := shipped.get(str(path).removesuffix(".yaml")):
        # A missing file must not quietly become the shipped one.
        if path.suffix != ".yaml":
            return found
        raise InputError(f"There is no file {path}. For the shipped one, say {found.stem}.")
    kind = "bench" if folder == "devices" else "experiment"
    raise InputError(
        f"There is no file or shipped {kind} named {str(name_or_path)!r}. "
        + suggest(path.stem, shipped)
    )
