"""A member's database. The log, the outbox and each role's state change in one transaction.

Writers take the database's lock before they read the head of the log, so two processes on one
folder take turns and cannot fork it.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from audit.member.schema import FORMAT, STEPS
from protocol.basics.errors import DisahError

LOCK_SECONDS = 300


class Database:
    """Every method raises `DisahError` if the disk is full, read-only or damaged."""

    def __init__(self, path: Path, *, create: bool = False, upgrade: bool = True) -> None:
        """One of an earlier format is brought up to date. With `upgrade` off it is left as it is,
        and only the log, which is the same in every format, can be relied on."""
        self.path = path
        if create:
            path.touch(mode=0o600)
        try:
            self._db = sqlite3.connect(path, timeout=LOCK_SECONDS, isolation_level=None)
            self._db.row_factory = sqlite3.Row
            self._db.executescript("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON")
            if create:
                self._db.executescript("PRAGMA journal_mode = WAL")
        except sqlite3.DatabaseError as error:
            raise self._unusable(error) from None
        found = self.value("PRAGMA user_version")
        if not create and not 1 <= found <= FORMAT:
            raise DisahError(
                f"{path} has format {found}, and this version reads formats 1 to {FORMAT}. Upgrade "
                "disah, or restore the folder from a backup."
            )
        if upgrade and found < FORMAT:
            self._upgrade()

    def _upgrade(self) -> None:
        with self.transaction():  # Another process may have done it while we waited for the lock.
            for step in STEPS[self.value("PRAGMA user_version") :]:
                for statement in step.split(";"):
                    self.run(statement)
            self.run(f"PRAGMA user_version = {FORMAT}")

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
    def consistent_read(self) -> Iterator[None]:
        """Read one consistent state, without holding up writers."""
        if self.in_transaction:
            yield
            return
        self.run("BEGIN")
        try:
            yield
        finally:
            self._db.rollback()

    @property
    def in_transaction(self) -> bool:
        return self._db.in_transaction

    def require_committed(self) -> None:
        """Raises `RuntimeError` inside a transaction, whose log entries could still be undone."""
        if self.in_transaction:
            raise RuntimeError("nothing may be sent before its log entry is committed")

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
