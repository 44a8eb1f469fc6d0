"""The ledger's tables: a line for each study that has released figures, and the arrays it names.

A footprint says which rows of the register a release was made from, with their times and events.
It is named by a keyed hash of itself, so identical cohorts are stored once.
"""

import hmac
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from audit.gate.ledger.patients import Days, Patients, days_per_unit
from audit.gate.ledger.register import Register
from audit.mail import courier
from audit.member import vault
from audit.member.folder import Member
from hazards.arrays import Flags, Floats, Ints
from protocol.basics.errors import DisahError
from protocol.design import Design
from protocol.spelling import fold
from protocol.study import Study
from protocol.wire import Hash, Model, Name, parse_own


class Blurring(Model):
    """The noise on a release; see `hazards.blur.Noise`. `time` is in days: `stretch` times the
    mean."""

    strength: int
    stretch: int
    floor: int
    time: float
    extra: dict[str, float]
    blind: bool
    """It was blurred for a reason that crowds do not measure, as well or alone."""


class Line(Model):
    """What the ledger keeps of one release, besides its arrays."""

    study: Hash
    name: str
    covariates: tuple[str, ...]
    terms: tuple[str, ...]
    horizon: float | None
    """In days."""
    time_column: str
    time_unit: str
    min_cell: int
    footprint: Hash
    blurring: Blurring | None = None
    unsafe: bool = False
    """It went exactly though the ledger was against that."""
    doubtful: bool = False
    """Some of its patients' values are not known, so the worst is assumed of one."""
    inherited_from: Name | None = None
    design: Design | None = None
    """None for a release of format 1, whose design is plain."""
    window: int | None = None
    follow_up: str = ""
    """The strata, the entry and the window, if any: with these, the same terms have other sums."""
    selective: bool = False
    """Its study could choose who is counted, so from now on all counts are compared."""
    tallies: Hash | None = None
    """Names the other sets of patients whose counts it told; see `tallies`."""
    described: tuple[str, ...] = ()
    """The covariates whose counts or means it told."""
    withheld: tuple[str, ...] = ()
    """The parts of a description that must not go; "incomplete" also stands for `dropped`."""

    @property
    def key(self) -> str:
        """A study has one line, and one more for each window."""
        return self.study if self.window is None else f"{self.study}/{self.window}"


def line_for(
    study_hash: str, study: Study, min_cell: int, footprint: str, window: int | None = None
) -> Line:
    """The line of an exact release."""
    start, end = (None, study.horizon) if window is None else study.periods[window]
    strata = sorted(key for name in study.strata for key in study.covariates[name].term_keys(name))
    follow_up = strata, fold(study.outcome.entry or ""), start
    return Line(
        study=study_hash,
        name=study.name + ("" if window is None else f", window {window + 1}"),
        covariates=tuple(sorted(map(fold, study.covariates))),
        terms=tuple(sorted(study.design.term_keys)),
        horizon=end * days_per_unit(study) if end else None,
        time_column=study.outcome.time,
        time_unit=fold(study.time_unit),
        min_cell=min_cell,
        footprint=footprint,
        design=study.design,
        window=window,
        follow_up=repr(follow_up) if any(follow_up) else "",
        selective=bool(study.eligibility or study.describe or study.outcome.entry or study.omop),
    )


@dataclass(frozen=True, repr=False, eq=False)
class Footprint:
    """One element for each patient of a release, in the order of their `rows` in the register."""

    rows: Ints
    time: Days
    event: Flags
    cell: Days

    @classmethod
    def of(cls, patients: Patients, rows: Ints) -> "Footprint":
        """For patients who have been placed in these rows."""
        order = np.argsort(rows)
        cell = patients.cell[order] if len(patients.cell) else patients.cell
        return cls(rows[order], patients.time[order], patients.event[order], cell)

    def arrays(self) -> vault.Arrays:
        """As it is stored: rows and events take one bit each."""
        present = np.zeros(self.rows[-1] + 1, dtype=bool)
        present[self.rows] = True
        bits = {"rows": np.packbits(present), "event": np.packbits(self.event)}
        return bits | {"time": self.time, "cell": self.cell}


class Book:
    """Every method that reads raises `DisahError` if what is stored is damaged."""

    def __init__(self, member: Member) -> None:
        self._member, self._database = member, member.database

    def state(self) -> tuple[int, ...]:
        """The numbers of the lines that count. Whatever was worked out under others is stale.

        An answer that ended before it was ever offered to a transport does not count.
        """
        never_left = courier.never_left(self._member)
        rows = self._database.rows("SELECT number, message FROM ledger ORDER BY number")
        latest = rows[-1]["number"] if rows else 0
        return latest, *(row["number"] for row in rows if row["message"] not in never_left)

    def lines(self) -> list[Line]:
        """Those that count, oldest first."""
        counting, found = set(self.state()[1:]), []
        for number, study, stored in self._database.rows("SELECT number, study, line FROM ledger"):
            if number in counting:
                text = vault.decrypt(self._member, f"ledger/{study}", stored)["line"].tobytes()
                found.append(parse_own(Line, text, self._database.path))
        return found

    def has_line(self, key: str) -> bool:
        """Whether a line with this key counts."""
        number = self._database.value("SELECT number FROM ledger WHERE study = ?", key)
        return number in self.state()[1:]

    def name_of(self, arrays: vault.Arrays) -> str:
        """A hash that only this member can make."""
        digest = hmac.new(self._member.secrets.vault_key, b"disah/2/ledger/name", "sha256")
        for name, array in arrays.items():
            digest.update(f"{name}{array.shape}".encode())
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def arrays(self, name: str) -> dict[str, NDArray[Any]]:
        """Those that a line names."""
        if (arrays := self._read(name)) is None:
            raise DisahError(
                f"Part of the ledger in {self._database.path} is missing. Restore the folder from "
                "a backup."
            )
        return arrays

    def keep(self, arrays: vault.Arrays) -> str:
        """Store arrays for a line to name. Call it under the lock."""
        self._write(name := self.name_of(arrays), arrays)
        return name

    def footprint(self, name: str) -> Footprint:
        """The one that a line names."""
        arrays = self.arrays(name)
        rows = np.flatnonzero(np.unpackbits(arrays["rows"]).view(bool))
        event = np.unpackbits(arrays["event"], count=len(rows)).view(bool)
        return Footprint(rows, arrays["time"], event, arrays["cell"])

    def register(self, columns: Iterable[str]) -> Register:
        """A copy in memory, with the values of these columns."""
        nobody = np.empty(0, np.intp)
        empty: vault.Arrays = {
            "pseudonym": np.empty(0, np.uint64),
            "patient": nobody,
            "record": nobody,
        }
        who = self._read("register") or empty

        def stored(name: str) -> Floats:
            return (self._read(f"column/{name}") or {"values": np.empty(0)})["values"]

        return Register(who["pseudonym"], who["patient"], who["record"], stored, list(columns))

    def add(
        self, line: Line, message: str | None, footprint: Footprint, register: Register
    ) -> None:
        """Enter a release. Call it under the lock, with a register of the present `state`."""
        who = {name: getattr(register, name) for name in ("pseudonym", "patient", "record")}
        self._write("register", who)
        for name in register.values:
            self._write(f"column/{name}", {"values": register.values[name]})
        self._write(line.footprint, footprint.arrays())
        text = {"line": np.frombuffer(line.encode(), np.uint8)}
        stored = vault.encrypt(self._member, f"ledger/{line.key}", text)
        # It replaces a line of the same study that never counted, under a number of its own.
        sql = "INSERT OR REPLACE INTO ledger VALUES (?, ?, ?, ?)"
        self._database.run(sql, self.state()[0] + 1, line.key, message, stored)

    def _read(self, name: str) -> dict[str, NDArray[Any]] | None:
        stored = self._database.value("SELECT content FROM ledger_arrays WHERE name = ?", name)
        return None if stored is None else vault.decrypt(self._member, f"ledger/{name}", stored)

    def _write(self, name: str, arrays: vault.Arrays) -> None:
        digest = self.name_of(arrays)
        if digest != self._database.value("SELECT digest FROM ledger_arrays WHERE name = ?", name):
            sql = "INSERT OR REPLACE INTO ledger_arrays VALUES (?,?,zeroblob(?))"
            self._database.run(sql, name, digest, vault.encrypted_size(arrays))
            row = self._database.value("SELECT last_insert_rowid()")
            pieces = vault.encrypted_pieces(self._member, f"ledger/{name}", arrays)
            self._database.fill("ledger_arrays", "content", row, pieces)
