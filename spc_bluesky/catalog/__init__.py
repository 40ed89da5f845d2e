"""Keeping runs, and finding them again."""

from ._store import Store

__all__ = ["Store"]
