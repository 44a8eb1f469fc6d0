"""The signed, chained log. Entries are only ever appended."""

import getpass
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from audit.entries import EMPTY, Entry, Kind, Record
from audit.store import Store
from protocol.errors import Rejected, VerificationError
from protocol.identity import Identity
from protocol.messages import Charter, Message, parse_charter
from protocol.wire import Checkpoint, iso, parse, sha256


def storable(text: str) -> str:
    """Text from the command line may hold bytes that are not Unicode."""
    return text.encode(errors="replace").decode()


@cache
def operator() -> str:
    with suppress(OSError, KeyError):
        return storable(getpass.getuser())
    return "unknown"


class Log:
    def __init__(
        self, store: Store, name: str, signer: Callable[[], Identity], clock: Callable[[], float]
    ) -> None:
        self._store, self._name, self._signer, self._clock = store, name, signer, clock

    def checkpoint(self) -> Checkpoint:
        last = self._store.row("SELECT seq, entry FROM log ORDER BY seq DESC LIMIT 1")
        return Checkpoint(entries=last[0], hash=sha256(last[1].encode())) if last else EMPTY

    def append(self, kind: Kind, study: str | None = None, **fields: Any) -> int:
        """Add an entry, and return its number. `fields` are those of `Entry`."""
        with self._store.transaction():
            head, now = self.checkpoint(), self._clock()
            known = self._store.row("SELECT name, purpose FROM charters WHERE study = ?", study)
            text = Entry(
                seq=head.entries + 1,
                previous=head.hash,
                time=iso(now),
                member=self._name,
                operator=operator(),
                kind=kind,
                study=study,
                study_name=known["name"] if known else None,
                purpose=known["purpose"] if known else None,
                **fields,
            ).encode()
            row = head.entries + 1, kind, study, now, text.decode()
            signature = self._signer().sign("entry", text)
            self._store.run("INSERT INTO log VALUES (?, ?, ?, ?, ?, ?)", *row, signature)
        return head.entries + 1

    def append_message(self, kind: Kind, message: Message, **fields: Any) -> int:
        header = message.header
        if kind != "quarantined":
            self.keep(message.body, message.body_sha256)
        return self.append(
            kind,
            header.study,
            peer=header.recipient if kind == "sent" else header.sender,
            message=message.id,
            header=message.header_bytes.decode(),
            body_sha256=message.body_sha256,
            **fields,
        )

    def keep(self, content: bytes, digest: str | None = None) -> str:
        """Store a body once, however many entries name it, and return its hash."""
        digest = digest or sha256(content)
        if not self._store.row("SELECT 1 FROM bodies WHERE sha256 = ?", digest):
            self._store.run("INSERT INTO bodies VALUES (?, ?)", digest, content)
        return digest

    def note_charter(self, text: str, charter: Charter) -> None:
        """From now on, entries about this study carry its name and purpose."""
        row = sha256(text.encode()), charter.study.name, charter.study.purpose, text
        self._store.run("INSERT OR IGNORE INTO charters VALUES (?, ?, ?, ?)", *row)

    def charter(self, study: str) -> Charter:
        return parse_charter(self.charter_text(study))

    def charter_text(self, study: str) -> str:
        return str(self._store.value("SELECT charter FROM charters WHERE study = ?", study))

    def body(self, digest: str | None) -> bytes | None:
        if digest is None:
            return None
        content = self._store.value("SELECT content FROM bodies WHERE sha256 = ?", digest)
        return content.encode() if isinstance(content, str) else content

    def find(self, kind: Kind, study: str | None) -> list[Entry]:
        sql = "SELECT entry FROM log WHERE kind = ? AND study IS ? ORDER BY seq"
        return [parse(Entry, row[0]) for row in self._store.rows(sql, kind, study)]

    def latest(self, kind: Kind, count: int) -> list[Entry]:
        sql = "SELECT entry FROM log WHERE kind = ? ORDER BY seq DESC LIMIT ?"
        return [parse(Entry, row[0]) for row in self._store.rows(sql, kind, count)]

    def message(self, message: str) -> Message:
        """A message that was sent or received, as it was logged."""
        text = self._store.value(
            "SELECT entry FROM log WHERE seq IN (SELECT seq FROM outbox WHERE message = ?1 "
            "UNION SELECT seq FROM inbox WHERE message = ?1) ORDER BY seq",
            message,
        )
        with suppress(Rejected):
            entry = parse(Entry, text or "")
            found = Message((entry.header or "").encode(), self.body(entry.body_sha256) or b"")
            if found.id == message:
                return found
        raise VerificationError(
            f"The log no longer holds message {message[:12]} as it was written. Run "
            "`disah audit verify`, and restore the member's folder from a backup."
        )

    def records(self) -> Iterator[Record]:
        for text, signature in self._store.stream("SELECT entry, signature FROM log ORDER BY seq"):
            body = unmasked = None
            with suppress(Rejected):  # Verification reports such an entry.
                entry = parse(Entry, text)
                body = self.body(entry.body_sha256) if entry.has_body else None
                unmasked = self.body(entry.unmasked_sha256)
            yield Record(text, signature, body, unmasked)
