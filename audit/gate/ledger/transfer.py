"""Entering releases that this ledger did not judge: another folder's, or an earlier version's."""

from collections.abc import Iterator

import numpy as np

from audit.gate.ledger.book import Book, Line
from audit.gate.ledger.columns import Columns
from audit.gate.ledger.links import link
from audit.gate.ledger.patients import Patients, event_time_key


def enter(book: Book, line: Line, patients: Patients) -> None:
    """Add a release that has already gone. Call it under the lock."""
    columns = Columns(book, patients)
    line = line.model_copy(update={"footprint": book.name_of(columns.footprint.arrays())})
    link(columns, line)
    book.add(line, None, columns.footprint, columns.register)


def releases(book: Book) -> Iterator[tuple[Line, Patients]]:
    """Each release that counts, as `enter` takes it."""
    for line in book.lines():
        footprint, times = book.footprint(line.footprint), event_time_key(line.time_column)
        register = book.register([*line.covariates, times])
        pseudonym = register.pseudonym[footprint.rows]
        _, first, copy_of = np.unique(
            register.record[footprint.rows], return_index=True, return_inverse=True
        )
        values = {name: known[footprint.rows] for name, known in register.values.items()}
        values[times] = np.where(footprint.event, values[times], np.nan)
        yield (
            line,
            Patients(
                pseudonym,
                pseudonym[first][copy_of],
                footprint.time,
                footprint.event,
                footprint.cell,
                values,
            ),
        )
