"""Progress bars for whatever the RunEngine waits for."""

import sys
from collections.abc import Iterable
from functools import partial
from typing import Any

from tqdm import tqdm


class ProgressBars:
    """A RunEngine's `waiting_hook`. Unlike the stock one, it is brief when it writes to a log."""

    def __init__(self) -> None:
        self._bars: dict[int, tqdm] = {}
        self._watched: set[int] = set()

    def __call__(self, statuses: Iterable[Any] | None) -> None:
        """Watch these statuses, or, given None, end their bars."""
        while self._bars:
            self._bars.popitem()[1].close()
        self._watched.clear()
        for status in statuses or ():
            if hasattr(status, "watch") and not status.done:
                self._watched.add(id(status))
                status.watch(partial(self._update, id(status)))

    def _update(
        self,
        key: int,
        *,
        name: str = "",
        current: float | None = None,
        initial: float | None = None,
        target: float | None = None,
        **_: Any,
    ) -> None:
        if key not in self._watched or current is None or initial is None or target is None:
            return
        if (bar := self._bars.get(key)) is None:
            bar = self._bars[key] = tqdm(
                desc=name,
                total=abs(target - initial),
                bar_format="{l_bar}{bar}| {n:g}/{total:g} [{elapsed}<{remaining}]",
                delay=0.3,
                mininterval=0.1 if sys.stderr.isatty() else 2,
                leave=False,
            )
        bar.update(abs(current - initial) - bar.n)
