"""A site's record of the studies that reached it and of their requests."""

import sqlite3
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from audit.gate import Gate
from audit.member import Member
from protocol.messages import Charter, Message
from site_agent.admission import Earlier, PastRound

Status = Literal["new", "held", "blocked", "problem", "answered", "refused", "dropped"]
"""Held waits for approval, blocked for a waiver or a change, problem for the data to be mended."""

WAITING = "status IN ('new', 'held', 'blocked', 'problem')"


@dataclass(frozen=True, repr=False)
class Waiting:
    """A request that has been neither answered nor refused."""

    id: str
    study: str
    round: int
    expires: float
    status: Status
    stamp: str | None
    problem: str | None
    cohort: str | None
    """The name of the fixed cohort in the vault."""


class Requests:
    def __init__(self, member: Member) -> None:
        self._member, self._store = member, member.store

    def waiting(self) -> list[Waiting]:
        rows = self._store.rows(
            "SELECT message, study, round, r.expires, r.status, stamp, problem, cohort FROM "
            f"site_requests r JOIN site_studies USING (study) WHERE r.{WAITING} ORDER BY r.rowid"
        )
        return [Waiting(*row) for row in rows]

    def study(self, study: str) -> sqlite3.Row | None:
        return self._store.row("SELECT * FROM site_studies WHERE study = ?", study)

    def note_study(self, message: Message, text: str, charter: Charter) -> None:
        header = message.header
        self._member.log.note_charter(text, charter)
        self._store.run(
            "INSERT INTO site_studies (study, coordinator, status, expires) VALUES (?,?,'open',?) "
            "ON CONFLICT DO UPDATE SET expires = max(expires, excluded.expires)",
            *(header.study, header.sender, header.expires),
        )

    def in_round(self, study: str, number: int) -> sqlite3.Row | None:
        sql = "SELECT message, reply FROM site_requests WHERE study = ? AND round = ?"
        return self._store.row(sql, study, number)

    def add(self, message: Message) -> None:
        self._store.run(
            "INSERT INTO site_requests (message, study, round, expires, status) "
            "VALUES (?, ?, ?, ?, 'new')",
            *(message.id, message.header.study, message.header.round, message.header.expires),
        )

    def earlier(self, study: str) -> Earlier:
        sql = "SELECT * FROM site_requests WHERE study = ? AND status = 'answered'"
        return {
            row["round"]: PastRound(self._member.log.message, row["message"], row["reply"])
            for row in self._store.rows(sql, study)
        }

    def has_answered(self, study: str) -> bool:
        sql = "SELECT 1 FROM site_requests WHERE study = ? AND status = 'answered'"
        return self._store.row(sql, study) is not None

    def draft(self, request: str) -> bytes | None:
        sql = "SELECT draft FROM site_requests WHERE message = ?"
        found: bytes | None = self._store.value(sql, request)
        return found

    def update(
        self,
        request: str,
        status: Status,
        *,
        stamp: str | None = None,
        problem: str | None = None,
        reply: str | None = None,
        draft: bytes | None = None,
    ) -> None:
        self._store.run(
            "UPDATE site_requests SET status = ?, stamp = ?, problem = ?, reply = ?, draft = ? "
            "WHERE message = ?",
            *(status, stamp, problem, reply, draft, request),
        )

    def set_cohort(self, study: str, name: str | None) -> None:
        self._store.run("UPDATE site_studies SET cohort = ? WHERE study = ?", name, study)

    def end(self, study: str, ending: str, used: Collection[str] = ()) -> None:
        """Nothing more is answered, and the vault gives up the cohort and the mask secret.

        The latest answer is not sent, or sent again, unless the result says that it was `used`.
        """
        if (known := self.study(study)) and known["cohort"]:
            self._member.log.append("erased", study, reason=ending)
        self._store.run(
            "UPDATE site_studies SET status = 'ended', ending = ?, cohort = NULL WHERE study = ?",
            *(ending, study),
        )
        self._store.run(
            "UPDATE site_requests SET status = 'dropped', draft = NULL WHERE study = ? AND "
            f"{WAITING}",
            study,
        )
        sql = "SELECT status, reply FROM site_requests WHERE study = ? ORDER BY round DESC"
        latest = self._store.row(sql, study)
        if latest and latest["status"] == "answered" and latest["reply"] not in used:
            Gate(self._member).withdraw([latest["reply"]])
