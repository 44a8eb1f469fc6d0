"""Messages on their way out. Each is read back from its log entry to be sealed, so what a
transport gets is what was logged, and only once that entry is on disk.

A message is sent again, at growing intervals, until its recipient's signed receipt arrives.
"""

from collections.abc import Iterator

from audit.member import Member
from protocol.envelope import Envelope
from protocol.messages import Message, Role, opposite
from protocol.sealing import seal

FIRST_RESEND = 3600
LONGEST_RESEND = 86400
RETRY_UNDELIVERABLE = 5


def add(member: Member, message: Message, seq: int) -> None:
    header = message.header
    member.store.run(
        "INSERT INTO outbox (message, seq, role, recipient, type, study, expires, state, due) "
        "VALUES (?, ?, ?, ?, ?, ?, ?, 'waiting', 0)",
        *(message.id, seq, opposite(header.role), header.recipient),
        *(header.type, header.study, header.expires),
    )


def repeat(member: Member, message: str) -> None:
    member.store.run("UPDATE outbox SET due = 0 WHERE message = ? AND state != 'ended'", message)


def repeat_unreceipted(member: Member, role: Role) -> None:
    member.store.run("UPDATE outbox SET due = 0 WHERE due IS NOT NULL AND role = ?", role)


def withdraw(member: Member, message: str) -> None:
    if member.store.row("SELECT 1 FROM outbox WHERE message = ? AND due NOT NULL", message):
        _end(member, message, "the study went on without it, or ended")


def _end(member: Member, message: str, reason: str) -> None:
    for row in member.store.rows("SELECT * FROM outbox WHERE message = ? AND sends = 0", message):
        fields = {"peer": row["recipient"], "message": message, "reason": reason}
        member.log.append("withdrawn", row["study"], **fields)
    member.store.run("UPDATE outbox SET state = 'ended', due = NULL WHERE message = ?", message)


def require_committed(member: Member) -> None:
    if member.store.in_transaction:
        raise RuntimeError("nothing may be sent before its log entry is committed")


def due(member: Member, role: Role) -> Iterator[tuple[str, Iterator[Envelope]]]:
    """The ids and envelopes of the messages to send now, oldest first."""
    require_committed(member)
    sql = "SELECT message FROM outbox WHERE due <= ? AND role = ? ORDER BY +seq"
    for (message,) in member.store.rows(sql, member.clock(), role):
        if _still_due(member, message):
            yield message, seal(member.log.message(message), member.identity, member.roster)


def _still_due(member: Member, message: str) -> bool:
    with member.transaction():
        row = member.store.row("SELECT * FROM outbox WHERE message = ? AND due NOT NULL", message)
        if row is None:
            return False
        if row["expires"] < member.clock():
            _end(member, message, "it expired")
        elif row["recipient"] not in member.roster.active:
            _end(member, message, "its recipient was revoked")
        else:
            if row["state"] != "waiting":
                member.log.append("resent", row["study"], peer=row["recipient"], message=message)
                member.store.run("UPDATE outbox SET state = 'waiting' WHERE message = ?", message)
            return True
        return False


def mark_sent(member: Member, message: str) -> None:
    member.store.run(
        "UPDATE outbox SET state = 'sent', sends = sends + 1, due = CASE WHEN type != 'receipt' "
        "AND NOT receipted THEN ? + min(? << min(sends, 16), ?) END "
        "WHERE message = ? AND state = 'waiting'",
        *(member.clock(), FIRST_RESEND, LONGEST_RESEND, message),
    )


def postpone(member: Member, message: str) -> None:
    when = member.clock() + RETRY_UNDELIVERABLE
    member.store.run("UPDATE outbox SET due = ? WHERE message = ? AND due NOT NULL", when, message)
