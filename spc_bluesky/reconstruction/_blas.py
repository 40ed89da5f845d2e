"""Keeping BLAS on one thread.

Its threads spin while they wait for each other. With thousands of small products, on a machine
that is also acquiring, that makes a reconstruction several times slower instead of faster.
"""

import threading
from contextlib import ExitStack

from threadpoolctl import threadpool_limits


class _SerialBlas:
    """A context that threads may share. The limit is the process's, so the last one lifts it."""

    def __init__(self) -> None:
        self._lock, self._limit, self._users = threading.Lock(), ExitStack(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(threadpool_limits(1, "blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


serial_blas = _SerialBlas()
