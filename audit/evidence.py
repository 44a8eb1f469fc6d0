"""What the rules look at besides the message. It stays in memory, or encrypted in the vault."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hazards.arrays import Flags, Floats

Tokens = NDArray[np.uint64]


@dataclass(frozen=True, repr=False, eq=False)
class Cohort:
    """One row per patient, after the horizon is applied. No id is held."""

    time: Floats
    event: Flags
    x: Floats
    pseudonyms: Tokens
    """Keyed hashes of the ids or, with no id column, of the rows."""
    contents: Tokens
    """Hashes of the rows of `x`."""
    dropped: int

    @property
    def patients(self) -> int:
        return len(self.time)

    @cached_property
    def events(self) -> int:
        return int(np.count_nonzero(self.event))

    def take(self, rows: Flags | NDArray[np.intp]) -> "Cohort":
        arrays = self.time, self.event, self.x, self.pseudonyms, self.contents
        time, event, x, pseudonyms, contents = (array[rows] for array in arrays)
        return Cohort(time, event, x, pseudonyms, contents, self.dropped)  # type: ignore[arg-type]


@dataclass(frozen=True, repr=False, eq=False)
class Evidence:
    """A site's cohort as fixed for one study."""

    cohort: Cohort
    min_cell: int
    cell_time: Floats | None = None
    """In the unstratified method, the time that stands for each patient's in the messages."""
    held_out: Cohort | None = None
    mask_secret: bytes | None = None
    memo: dict[object, object] = field(default_factory=dict)
    """Work that depends on the above alone, kept from round to round."""
