"""Receiving: an envelope is verified, logged and stored in one transaction, and only then is the
transport told. A bad one is quarantined and logged, and blocks nothing."""

from collections.abc import Callable
from typing import Protocol

from audit.entries import Verdicts
from audit.gate import Gate
from audit.member import Member
from protocol.envelope import LARGEST_ENVELOPE, MOST_PARTS, Part, Verified, assemble, open_part
from protocol.errors import Reason, Rejected
from protocol.messages import Receipt, Role
from protocol.records import records
from protocol.wire import parse, sha256

NOISE_PER_HOUR = 1000
"""Log entries an hour about duplicates and about envelopes that no member signed."""
QUARANTINE_BYTES = 256 << 20


class Agent(Protocol):
    """One role's round logic."""

    @property
    def role(self) -> Role: ...

    def accept(self, message: Verified) -> Verdicts | None:
        """Parse the body, check the round and note the message, or raise `Rejected`. Be quick."""

    def work(self) -> None:
        """Do whatever is due, releasing messages through the gate."""


def take(member: Member, agent: Agent, data: bytes) -> None:
    with member.transaction():
        try:
            part = open_part(data, member.roster, member.name, agent.role, member.identities)
            if message := _collect(member, part):
                _take_message(member, agent, message)
                member.store.run("DELETE FROM parts WHERE message = ?", message.id)
        except Rejected as rejected:
            _quarantine(member, agent.role, data, rejected.reason)


def retry_quarantined(member: Member, agent: Agent) -> None:
    """Look again at envelopes that a newly pinned roster may explain."""
    sql = "SELECT sha256, envelope FROM quarantine WHERE retry AND role = ? LIMIT 1"
    while row := member.store.row(sql, agent.role):
        with member.transaction():
            member.store.run("DELETE FROM quarantine WHERE sha256 = ?", row["sha256"])
            take(member, agent, row["envelope"])


def _collect(member: Member, part: Part) -> Verified | None:
    """The whole message, if this part completes one that is new."""
    label, store = part.label, member.store
    if known := store.row("SELECT receipt FROM inbox WHERE message = ?", part.message):
        if label.part == label.parts and _may_log_noise(member):
            member.log.append("duplicate", label.study, peer=label.sender, message=part.message)
            records.info("duplicate ignored", sender=label.sender, message=part.message[:12])
            if known["receipt"]:
                Gate(member).repeat(known["receipt"])
        return None
    if label.parts == 1:
        return assemble(part, [part.chunk], member.roster)
    key = label.sender_key, part.message
    store.run("INSERT OR REPLACE INTO parts VALUES (?, ?, ?, ?)", *key, label.part, part.chunk)
    store.run(
        "DELETE FROM parts WHERE rowid IN (SELECT rowid FROM parts WHERE sender_key = ? "
        "ORDER BY rowid DESC LIMIT -1 OFFSET ?)",
        *(label.sender_key, 2 * MOST_PARTS),
    )
    where = "FROM parts WHERE sender_key = ? AND message = ?"
    if store.value(f"SELECT count(*) {where}", *key) < label.parts:
        return None
    chunks = [row[0] for row in store.rows(f"SELECT chunk {where} ORDER BY part", *key)]
    return assemble(part, chunks, member.roster)


def _take_message(member: Member, agent: Agent, message: Verified) -> None:
    header, reason = message.header, None
    signed = {"peer_key": message.key, "peer_signature": message.signature}
    try:
        with member.transaction():
            if header.expires < member.clock():
                raise Rejected("expired")
            accept = agent.accept if header.type != "receipt" else lambda m: _receipted(member, m)
            seq = member.log.append_message("received", message, verdicts=accept(message), **signed)
    except Rejected as rejected:
        if rejected.reason == "bad-peers":
            raise  # Not final: our roster may just be older than theirs.
        reason = rejected.reason
        seq = member.log.append_message("quarantined", message, reason=reason, **signed)
    receipt = None if header.type == "receipt" else Gate(member).receipt(message, reason)
    member.store.run("INSERT INTO inbox VALUES (?, ?, ?)", message.id, seq, receipt)
    about = {"type": header.type, "sender": header.sender, "study": header.study[:8]}
    if reason:
        _record_for(reason)("message rejected", reason=reason, round=header.round, **about)
    elif receipt:
        records.info("received", round=header.round, **about)


def _receipted(member: Member, receipt: Verified) -> None:
    header, rejected = receipt.header, parse(Receipt, receipt.body).rejected
    where = "WHERE message = ? AND recipient = ? AND type != 'receipt'"
    if not member.store.row(f"SELECT 1 FROM outbox {where}", header.answers, header.sender):
        raise Rejected("unexpected")
    member.store.run(
        f"UPDATE outbox SET receipted = 1, state = 'sent', due = NULL, rejected = ? {where}",
        *(rejected, header.answers, header.sender),
    )
    if rejected:
        _record_for(rejected)("a peer rejected our message", peer=header.sender, reason=rejected)


def _record_for(reason: Reason) -> Callable[..., object]:
    """A message that crosses with the end of its study is nobody's fault."""
    return records.info if reason == "late" else records.warning


def _quarantine(member: Member, role: Role, data: bytes, reason: Reason) -> None:
    """Nothing in such an envelope can be believed, so the log gives only its hash."""
    if not _may_log_noise(member):
        return
    digest = sha256(data)
    member.log.append("quarantined", reason=reason, body_sha256=digest)
    records.warning("envelope quarantined", reason=reason, sha256=digest[:12])
    if len(data) <= LARGEST_ENVELOPE:
        store = member.store
        store.run(
            "INSERT OR REPLACE INTO quarantine VALUES (?,?,?,0,?)", digest, role, reason, data
        )
        while store.value("SELECT sum(length(envelope)) FROM quarantine") > QUARANTINE_BYTES:
            store.run("DELETE FROM quarantine WHERE rowid = (SELECT min(rowid) FROM quarantine)")


def _may_log_noise(member: Member) -> bool:
    """An untrusted broker must not be able to fill the disk through the log."""
    hour = str(int(member.clock() // 3600))
    logged_in, _, logged = (member.store.fact("noise") or "").partition(" ")
    count = int(logged) + 1 if logged_in == hour else 1
    if count <= NOISE_PER_HOUR + 1:
        member.store.set_fact("noise", f"{hour} {count}")
    if count == NOISE_PER_HOUR + 1:
        member.log.append("quarantined", reason="too-many")
        records.warning("too many bad or duplicate envelopes; dropping them for this hour")
    return count <= NOISE_PER_HOUR
