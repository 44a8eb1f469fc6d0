"""Checking a log's signatures, which are most of the work, on other cores while reading on."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from protocol.errors import Rejected

BATCH_BYTES = 1 << 18


@dataclass(frozen=True)
class Check:
    entry: int
    cause: str
    """What it means if `verify` raises."""
    verify: Callable[[], None]


def _first_failure(batch: list[Check]) -> Check | None:
    for check in batch:
        try:
            check.verify()
        except Rejected:
            return check
    return None


class Signatures:
    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(2)
        self._running: deque[Future[Check | None]] = deque()
        self._batch: list[Check] = []
        self._bytes = 0

    def add(self, check: Check, size: int) -> Check | None:
        """Queue a check of `size` bytes. Returns an earlier one, if it has been found to fail."""
        self._batch.append(check)
        self._bytes += size
        return self.settle(leave=2) if self._bytes > BATCH_BYTES else None

    def settle(self, leave: int = 0) -> Check | None:
        """Wait for all but the last `leave` batches, and return the first check that failed."""
        self._running.append(self._pool.submit(_first_failure, self._batch))
        self._batch, self._bytes = [], 0
        while len(self._running) > leave:
            if failed := self._running[0].result():
                return failed
            self._running.popleft()
        return None
