"""A member's database. The log, the outbox and each role's state change in one transaction.

Writers take the database's lock before they read the head of the log, so two processes on one
folder take turns and cannot fork it.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from protocol.errors import DisahError

FORMAT = 1
LOCK_SECONDS = 300
PAGE = 16384
"""Bytes, in a new database. A large message is logged a third faster than in SQLite's 4,096."""

SCHEMA = f"""
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE bodies (sha256 TEXT PRIMARY KEY, content BLOB NOT NULL);
CREATE TABLE log (
    seq INTEGER PRIMARY KEY, kind TEXT NOT NULL, study TEXT, time REAL NOT NULL,
    entry TEXT NOT NULL, signature BLOB NOT NULL
);
CREATE INDEX log_by_kind ON log (kind, study);
CREATE TABLE charters (
    study TEXT PRIMARY KEY, name TEXT NOT NULL, purpose TEXT NOT NULL, charter TEXT NOT NULL
);

-- The outbox holds no content: what is sent is read from the log entry that `seq` names.
CREATE TABLE outbox (
    message TEXT PRIMARY KEY, seq INTEGER NOT NULL, role TEXT NOT NULL, recipient TEXT NOT NULL,
    type TEXT NOT NULL, study TEXT NOT NULL, expires REAL NOT NULL,
    state TEXT NOT NULL, sends INTEGER NOT NULL DEFAULT 0, due REAL,
    receipted INTEGER NOT NULL DEFAULT 0, rejected TEXT
);
CREATE INDEX outbox_by_due ON outbox (due) WHERE due IS NOT NULL;
CREATE TABLE inbox (message TEXT PRIMARY KEY, seq INTEGER NOT NULL, receipt TEXT);
CREATE TABLE parts (
    sender_key TEXT NOT NULL, message TEXT NOT NULL, part INTEGER NOT NULL, chunk BLOB NOT NULL,
    PRIMARY KEY (sender_key, message, part)
);
CREATE TABLE quarantine (
    sha256 TEXT PRIMARY KEY, role TEXT NOT NULL, reason TEXT NOT NULL,
    retry INTEGER NOT NULL DEFAULT 0, envelope BLOB NOT NULL
);
CREATE TABLE footprints (study TEXT PRIMARY KEY, sealed BLOB NOT NULL);
CREATE TABLE cox_starts (study TEXT PRIMARY KEY, start TEXT NOT NULL);

CREATE TABLE site_studies (
    study TEXT PRIMARY KEY, coordinator TEXT NOT NULL, status TEXT NOT NULL,
    cohort TEXT, ending TEXT, expires REAL NOT NULL
);
CREATE TABLE site_requests (
    message TEXT PRIMARY KEY, study TEXT NOT NULL, round INTEGER NOT NULL, expires REAL NOT NULL,
    status TEXT NOT NULL, stamp TEXT, problem TEXT, reply TEXT, draft BLOB,
    UNIQUE (study, round)
);
CREATE TABLE coordinated (study TEXT PRIMARY KEY, status TEXT NOT NULL, state TEXT NOT NULL);
PRAGMA user_version = {FORMAT};
"""


class Store:
    def __init__(self, path: Path, *, create: bool = False) -> None:
        self.path = path
        if create:
            path.touch(mode=0o600)
        try:
            self._db = sqlite3.connect(path, timeout=LOCK_SECONDS, isolation_level=None)
            self._db.row_factory = sqlite3.Row
            self._db.executescript("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON")
            if create:
                self._db.executescript(f"PRAGMA page_size = {PAGE}; PRAGMA journal_mode = WAL")
                self._db.executescript(f"BEGIN; {SCHEMA} COMMIT;")
        except sqlite3.DatabaseError as error:
            raise self._unusable(error) from None
        if (found := self.value("PRAGMA user_version")) != FORMAT:
            raise DisahError(
                f"{path} has format {found}, and this version reads format {FORMAT}. Upgrade "
                "disah, or restore the folder from a backup."
            )

    def _unusable(self, error: sqlite3.DatabaseError) -> DisahError:
        return DisahError(
            f"The log in {self.path} cannot be used ({error}). Nothing is sent unless it is "
            "logged. Free disk space or restore the folder's rights, then run again."
        )

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing, and durable once the outermost block ends. Blocks may nest."""
        nested = self._db.in_transaction
        self.run("SAVEPOINT inner" if nested else "BEGIN IMMEDIATE")
        try:
            yield
            self.run("RELEASE inner" if nested else "COMMIT")
        except BaseException:
            if self._db.in_transaction:  # A full disk has already rolled it back.
                self.run("ROLLBACK TO inner" if nested else "ROLLBACK")
                if nested:
                    self.run("RELEASE inner")
            raise

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """Read one consistent state, without holding up writers."""
        self.run("BEGIN")
        try:
            yield
        finally:
            self._db.rollback()

    @property
    def in_transaction(self) -> bool:
        return self._db.in_transaction

    def run(self, sql: str, *values: object) -> None:
        self.rows(sql, *values)

    def stream(self, sql: str, *values: object) -> Iterator[sqlite3.Row]:
        try:
            yield from self._db.execute(sql, values)
        except sqlite3.DatabaseError as error:
            raise self._unusable(error) from None

    def rows(self, sql: str, *values: object) -> list[sqlite3.Row]:
        try:
            return self._db.execute(sql, values).fetchall()
        except sqlite3.DatabaseError as error:
            raise self._unusable(error) from None

    def row(self, sql: str, *values: object) -> sqlite3.Row | None:
        return next(iter(self.rows(sql, *values)), None)

    def value(self, sql: str, *values: object) -> Any:
        row = self.row(sql, *values)
        return None if row is None else row[0]

    def fact(self, name: str) -> str | None:
        found: str | None = self.value("SELECT value FROM facts WHERE name = ?", name)
        return found

    def set_fact(self, name: str, value: str) -> None:
        self.run("INSERT OR REPLACE INTO facts VALUES (?, ?)", name, value)

    def close(self) -> None:
        self._db.close()
