"""Work on a thread of its own, which the RunEngine can pause, resume and abandon."""

import threading
from collections.abc import Callable
from typing import Any

from ophyd.status import Status


class InterruptionError(Exception):
    """Unwinds a job's work when it is paused or cancelled."""


class Control:
    """What a piece of work sees of its job. On its own, it never interrupts."""

    def __init__(self) -> None:
        self.interrupted = threading.Event()
        self.watchers: list[Callable[..., Any]] = []

    def check(self) -> None:
        """Leave the work if it has been paused or cancelled."""
        if self.interrupted.is_set():
            raise InterruptionError

    def report(self, done: int, total: int) -> None:
        """Tell the progress bars."""
        for watcher in self.watchers:
            watcher(name="exposures", current=done, initial=0, target=total)


class Job:
    """Calls `work`, which must `check` its control often. After a pause it is called again."""

    def __init__(self, name: str, work: Callable[[Control], object]) -> None:
        self._control = Control()
        self.status = Status()
        self.status.watch = self._control.watchers.append
        self._name = name
        self._work = work
        self._ended = False
        self._start()

    def pause(self) -> None:
        """Return once the work has unwound."""
        self._control.interrupted.set()
        self._thread.join()

    def resume(self) -> None:
        """Call the work again, if a pause cut it short."""
        if not self._ended and not self._thread.is_alive():
            self._start()

    def cancel(self) -> None:
        """Stop for good. The status ends without failure, as the run already has its reason."""
        self.pause()
        if not self._ended:
            self._ended = True
            self.status.set_finished()

    def _start(self) -> None:
        self._control.interrupted.clear()
        self._thread = threading.Thread(target=self._run, name=self._name, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        try:
            self._work(self._control)
        except InterruptionError:
            return
        except Exception as error:
            self._ended = True
            self.status.set_exception(error)
        else:
            self._ended = True
            self.status.set_finished()
