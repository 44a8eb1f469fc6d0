"""All of a site's releases side by side, with a cohort that is about to be one more."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from audit.gate.ledger.book import Book, Footprint, Line
from audit.gate.ledger.patients import Days, Patients
from audit.gate.ledger.register import Register
from hazards.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Column:
    """One blurred release, or all the exact ones that were made from one footprint."""

    lines: tuple[Line, ...]

    @property
    def covariates(self) -> set[str]:
        """All that its figures were about."""
        return {name for line in self.lines for name in line.covariates}

    @property
    def is_exact(self) -> bool:
        """Whether it has no noise."""
        return self.lines[0].blurring is None


class Columns:
    """Arrays are (earlier columns + 1, rows of the register). The new cohort comes last."""

    def __init__(self, book: Book, patients: Patients) -> None:
        """Place the patients in a copy of the register. Nothing is written."""
        self.earlier = list(_as_columns(book.lines()))
        self.register: Register = book.register(patients.values)
        self.footprint = Footprint.of(patients, self.register.place(patients))
        shape = len(self.earlier) + 1, len(self.register)
        self.time: Days = np.zeros(shape, np.float32)
        self._status: NDArray[np.uint8] = np.zeros(shape, np.uint8)
        self.cells: dict[int, Days] = {}
        """For the columns that have them, in the order of their rows."""
        for number, column in enumerate(self.earlier):
            self._fill(number, book.footprint(column.lines[0].footprint))
        self._fill(self.new, self.footprint)

    def _fill(self, number: int, footprint: Footprint) -> None:
        self.time[number][footprint.rows] = footprint.time
        self._status[number][footprint.rows] = footprint.event.view(np.uint8) + 1
        if len(footprint.cell):
            self.cells[number] = footprint.cell

    @property
    def new(self) -> int:
        """The number of the new cohort's column."""
        return len(self.earlier)

    def present(self, number: int) -> Flags:
        """The rows that are in a column."""
        found: Flags = self._status[number] > 0
        return found

    def events(self, number: int) -> Flags:
        """The rows that had the event in a column."""
        found: Flags = self._status[number] == 2
        return found

    def ever_an_event(self) -> Flags:
        """The rows that had the event in any column."""
        found: Flags = self._status.max(axis=0) == 2
        return found

    def event_weights(self, rows: Ints) -> Floats:
        """(columns, rows): 1 for those in D and B."""
        return np.equal(self._status.take(rows, axis=1), 2).astype(np.float64)

    def time_weights(self, rows: Ints) -> Floats:
        """(columns, rows): for how long each is in A."""
        return self.time.take(rows, axis=1).astype(np.float64)

    def among(self, number: int, rows: Flags) -> Flags:
        """Which of a column's rows hold the same record as any of `rows`."""
        record = self.register.record
        marked = np.zeros(len(record), dtype=bool)
        marked[record[rows]] = True
        return self.present(number) & marked[record]


def _as_columns(lines: list[Line]) -> Iterator[Column]:
    same: dict[object, list[Line]] = {}
    for line in lines:
        key: object = line.footprint
        if line.blurring:  # The same figures, asked for again, had the same noise.
            key = same_figures(line)
        elif line.doubtful:
            key = line.key
        same.setdefault(key, []).append(line)
    return (Column(tuple(group)) for group in same.values())


def same_figures(line: Line) -> tuple[object, ...]:
    """Equal for two of one member's releases whose exact sums are, but for the terms' order."""
    return (
        line.footprint,
        line.terms,
        line.horizon,
        line.time_unit,
        line.min_cell,
        line.inherited_from,
        *filter(None, [line.follow_up]),
    )
