"""Every patient who has been in a release, with one row for each version of their record.

Rows are only added, and a known value never changes. A patient whose value has changed gets a new
row, and so counts as one patient removed and another added.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from audit.gate.evidence import Tokens
from audit.gate.ledger.patients import Patients
from hazards.arrays import Flags, Floats, Ints
from hazards.on_demand import OnDemand


@dataclass(repr=False, eq=False)
class Register:
    """`patient` and `record` give one number to the rows that belong together."""

    pseudonym: Tokens
    patient: Ints
    """The same for all of a patient's rows."""
    record: Ints
    """The same for rows that hold one record: identical rows with no id, or one under two ids."""
    stored: Callable[[str], Floats]
    """A column as it was last kept. It lacks the rows that were added since."""
    names: list[str]
    """The columns that are needed just now."""
    _placed: tuple[Patients, Ints] | None = None

    def __post_init__(self) -> None:
        self.need(())

    def need(self, names: Iterable[str]) -> None:
        """Make these columns' `values` available too."""
        self.names = list(dict.fromkeys([*self.names, *names]))
        self.values = OnDemand({name: partial(self._column, name) for name in self.names})

    def _column(self, name: str) -> Floats:
        known, placed = self.stored(name), self._placed
        own = placed[0].values.get(name) if placed else None  # First, for the memory that it takes.
        column = np.full(len(self), np.nan)
        column[: len(known)] = known
        if placed and own is not None:
            rows = placed[1]
            # A value that is known stays as it is; the other agrees with it.
            column[rows] = (
                np.where(np.isnan(before := column[rows]), own, before) if len(known) else own
            )
        return column

    def __len__(self) -> int:
        return len(self.pseudonym)

    def place(self, patients: Patients) -> Ints:
        """The row of each of these patients: the oldest that agrees with them, or a new one."""
        rows, oldest = self._find(patients)
        new = np.flatnonzero(rows < 0)
        rows[new] = len(self) + np.arange(len(new))
        own = patients.pseudonym  # A first cohort's are shared, as they are never changed.
        self.pseudonym = np.append(self.pseudonym, own[new]) if len(self) else own
        self.patient = np.append(self.patient, np.where(oldest[new] < 0, rows[new], oldest[new]))
        self.record = np.append(self.record, rows[new])
        self._placed = patients, rows
        self.need(())
        copies = np.flatnonzero(patients.first_copy != patients.pseudonym)
        if len(copies):
            same = np.flatnonzero(np.isin(patients.first_copy, patients.first_copy[copies]))
            _, first, group = np.unique(
                patients.first_copy[same], return_index=True, return_inverse=True
            )
            self.join(rows[same], rows[same[first][group]])
        return rows

    def _find(self, patients: Patients) -> tuple[Ints, Ints]:
        """Each patient's row, and their number as a patient; -1 where they have none."""
        if not len(self):
            return np.full(len(patients.pseudonym), -1), np.broadcast_to(
                -1, len(patients.pseudonym)
            )
        order, asked = np.argsort(self.pseudonym, kind="stable"), np.argsort(patients.pseudonym)
        ordered, wanted = self.pseudonym[order], patients.pseudonym[asked]
        position, end = np.empty((2, len(asked)), np.intp)
        position[asked] = np.searchsorted(ordered, wanted, side="left")
        end[asked] = np.searchsorted(ordered, wanted, side="right")
        rows, numbers = np.full((2, len(asked)), -1)
        seeking = np.flatnonzero(position < end)
        numbers[seeking] = self.patient[order[position[seeking]]]
        while len(seeking):
            candidates = order[position[seeking]]
            agrees: Flags = np.ones(len(seeking), dtype=bool)
            for name, own in patients.values.items():
                agrees &= ~differ(self.values[name][candidates], own[seeking])
            rows[seeking[agrees]] = candidates[agrees]
            position[seeking] += 1
            seeking = seeking[~agrees & (position[seeking] < end[seeking])]
        return rows, numbers

    def join(self, rows: Ints, others: Ints) -> None:
        """From now on each of `rows` holds the same record of the same patient as its other."""
        self.record = _united(self.record, rows, others)
        # The oldest row says whose record it is: a newer one may have come by a reused id.
        self.patient = self.patient[self.record]


def differ(one: Floats, other: Floats) -> Flags:
    """Where both are known and not the same. Keeping a value in single precision does not change
    it."""
    found: Flags = np.abs(one - other) > 0
    places = np.flatnonzero(found)
    a, b = one[places], other[places]
    is_fraction = (a % 1 != 0) & (b % 1 != 0)
    found[places[is_fraction & ((a.astype(np.float32) == b) | (b.astype(np.float32) == a))]] = False
    return found


def _united(groups: Ints, rows: Ints, others: Ints) -> Ints:
    """Every group takes the lowest number of those that it is paired with, directly or not."""
    while np.any(groups[rows] != groups[others]):
        pair = groups[rows], groups[others]
        renumbered = np.arange(len(groups))
        np.minimum.at(renumbered, np.maximum(*pair), np.minimum(*pair))
        groups = renumbered[groups]
    return groups
