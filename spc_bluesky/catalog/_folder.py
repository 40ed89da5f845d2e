"""The layout of a data folder, which any number of processes may share."""

import os
import re
import shutil
import tempfile
from contextlib import suppress
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Self

from filelock import BaseFileLock, FileLock
from platformdirs import user_data_path

from ..declarations import Storage
from ..errors import InputError, StorageError


@dataclass(frozen=True)
class DataFolder:
    """Where each thing is kept."""

    root: Path
    server: str | None = None
    """The Tiled that runs are bound for, unless that is the folder's own catalog."""
    scratch: Path | None = None
    """For a folder that can only be read: where the parts that must be written are instead."""

    @classmethod
    def of(cls, storage: Storage, data_dir: str | Path | None = None) -> Self:
        """The folder that was asked for, or else the bench's, or else the user's own."""
        chosen = data_dir or storage.data_dir or user_data_path("spc-bluesky", appauthor=False)
        own = cls(Path(chosen).expanduser().resolve())
        server = (storage.tiled_uri or "").partition("?")[0].rstrip("/")
        with suppress(OSError):
            if server == own.address.read_text(encoding="utf-8"):
                return own
        return replace(own, server=server or None)

    @property
    def journals(self) -> Path:
        """One file for each run: the record from which all else can be rebuilt."""
        return self.root / "journal"

    @property
    def pending(self) -> Path:
        """One empty file, named by uid, for each run that is not yet whole in Tiled.

        Each server has its own list, or a bench with no server would take another's runs off it.
        """
        suffix = f"-{sha256(self.server.encode()).hexdigest()[:8]}" if self.server else ""
        return (self.scratch or self.root) / f"pending{suffix}"

    @property
    def traces(self) -> Path:
        """Files that runs refer to."""
        return self.root / "traces"

    @property
    def tiled(self) -> Path:
        """Tiled's databases and arrays."""
        return self.root / "tiled"

    @property
    def address(self) -> Path:
        """A file that says where the folder's own catalog was last served."""
        return self.tiled / "address"

    @property
    def databases(self) -> Path:
        """Tiled's databases, which it cannot even read without writing."""
        return self.scratch or self.tiled

    @property
    def locks(self) -> Path:
        """Files that the operating system unlocks when their holder ends, however it ends."""
        return (self.scratch or self.root) / "locks"

    def journal(self, uid: str) -> Path:
        """The journal of one run."""
        if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,127}", uid, re.ASCII):
            raise InputError(f"{uid!r} cannot be a run's uid: use letters, digits and hyphens.")
        return self.journals / f"{uid}.journal"

    def uids(self) -> list[str]:
        """Every run that has a journal, in no order."""
        return [path.stem for path in self.journals.glob("*.journal")]

    def lock(self, name: str, timeout: float = 0) -> BaseFileLock:
        """A lock among all threads and processes, which any thread of its holder may release."""
        return FileLock(self.locks / f"{name}.lock", timeout=timeout, thread_local=False)

    def create(self) -> None:
        """Make the folder, and prove that it can be written."""
        if awkward := {"#", "?"} & set(str(self.root)):
            raise InputError(
                f"The data folder {self.root} has {awkward.pop()!r} in its path, where Tiled would "
                "cut the path short. Choose another with --data-dir."
            )
        try:
            for folder in (self.journals, self.pending, self.traces, self.locks):
                folder.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryFile(dir=folder):
                    pass
        except OSError as error:
            raise self.unwritable(error) from error

    def with_scratch(self, scratch: Path) -> Self:
        """The same folder, read through a copy of its databases as they are now."""
        for path in (*self.tiled.glob("*.db"), *self.tiled.glob("*-wal"), self.tiled / "location"):
            shutil.copyfile(path, scratch / path.name)
        return replace(self, scratch=scratch)

    def unwritable(self, error: OSError) -> StorageError:
        """What to tell the user about a failed write."""
        cause = os.strerror(error.errno) if error.errno else error
        return StorageError(
            f"Cannot write to the data folder {self.root}: {cause}. Any runs stored there are "
            "whole. Make room or allow writing, or choose another folder with --data-dir."
        )
