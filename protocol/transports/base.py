"""What every transport does: deliver at least once, and say so when it cannot."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from protocol.envelope import Envelope
from protocol.errors import TransportError


class UndeliverableError(TransportError):
    """This envelope was not taken, but others may be."""


@dataclass(frozen=True)
class Delivery:
    data: bytes
    acknowledge: Callable[[], None]
    """Call once the envelope is stored; until then it will be delivered again."""


class Transport(Protocol):
    def send(self, envelope: Envelope) -> None:
        """Return only once the envelope is held durably."""

    def receive(self, wait: float) -> Iterator[Delivery]:
        """Everything that is waiting; if nothing is, wait up to `wait` seconds for something."""

    def close(self) -> None: ...
