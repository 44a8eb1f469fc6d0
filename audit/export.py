"""A log as JSON Lines: one line for each entry, then a signed checkpoint that closes the file."""

from pathlib import Path
from typing import Literal

from audit.entries import Record
from audit.member import Member
from audit.verifying import Chain
from protocol.errors import InputError
from protocol.files import replacing
from protocol.wire import Bytes, Checkpoint, Model, Name, iso


class Line(Model):
    """Signed text stays text, so that re-saving the file with a JSON tool breaks no signature."""

    entry: str | None = None
    closing: str | None = None
    signature: Bytes
    body: str | None = None
    unmasked: str | None = None

    def encode(self) -> bytes:
        return self.__pydantic_serializer__.to_json(self, exclude_none=True) + b"\n"

    def record(self) -> Record:
        body, unmasked = (None if t is None else t.encode() for t in (self.body, self.unmasked))
        return Record(self.entry or "", self.signature, body, unmasked)


class Closing(Model):
    format: Literal[1] = 1
    member: Name
    time: str
    checkpoint: Checkpoint
    with_unmasked: bool


def export(member: Member, path: Path, *, with_unmasked: bool = True) -> Checkpoint:
    """Verify the log and write it out, in constant memory. A broken log is not signed for."""
    if path.exists() and not _is_export(path):
        raise InputError(f"{path} exists and is not an exported log. Choose another file.")
    chain = Chain(str(member.store.path))
    _ = member.secrets
    with member.store.snapshot(), replacing(path, private=True) as file:
        for record in member.log.records():
            chain.add(record)
            kept = record.body, record.unmasked if with_unmasked else None
            body, unmasked = (None if content is None else content.decode() for content in kept)
            line = Line(entry=record.text, signature=record.signature, body=body, unmasked=unmasked)
            file.write(line.encode())
        chain.check_against(member.store)
        closing = Closing(
            member=member.name,
            time=iso(member.clock()),
            checkpoint=chain.head,
            with_unmasked=with_unmasked,
        )
        signed = member.identity.sign_document("export", closing)
        file.write(Line(closing=signed.payload, signature=signed.signature).encode())
    return chain.head


def _is_export(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(9) in (b"", b'{"entry":')
