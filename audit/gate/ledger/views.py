"""The sets of figures among which crowds are measured.

Each view is some patients, in some releases, weighted as in D and B (events) or as in A (time).

1. Everyone, in all releases. A patient whose record changed counts as two.
2. Everyone, in the releases that have a given covariate; only a change in that one makes two.
   Otherwise a study with few terms would open the way for one with many, and a change to many
   patients in one column would hide a change to few in another.
3. The patients of a category, counted in both of those ways. Events are also measured over all
   releases, in case a column has gone by two names.

A release whose values are in doubt is taken, in every view once more, to hold one patient who is in
no other release: that is the worst that a changed or departed patient can do.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np

from audit.gate.groups import Group
from audit.gate.ledger.book import Line
from audit.gate.ledger.columns import Columns
from hazards.arrays import Flags, Floats, Ints, starts_of_runs
from hazards.condensation import Condensed, Population
from hazards.crowds import Exposure, exposure
from protocol.spelling import fold

Weighting = Literal["events", "time"]
SHARE = 4
"""A blurred release may use one part in this many of what is left of a patient's allowance."""
NOBODY = -1
"""In place of a row, for the patient who stands for what is not known."""


@dataclass(frozen=True, repr=False)
class View:
    """What the new release would do to the patients of one view who could stand out."""

    weighting: Weighting
    floor: int
    category: str | None
    earlier: list[int]
    """The columns that `exposure.mix` is about."""
    rows: Ints
    exposure: Exposure
    others_at_most: float
    """The highest h of the patients who are not in `rows`."""


def views(columns: Columns, line: Line, categories: list[Group], floor: int) -> Iterator[View]:
    """Every view that has an earlier release in it."""
    for weighting in ("events", "time"):
        yield from _Views(columns, weighting, floor, line.min_cell).all(line, categories)


class _Views:
    def __init__(self, columns: Columns, weighting: Weighting, floor: int, min_cell: int) -> None:
        self._columns, self._weighting = columns, weighting
        self._floor, self._min_cell = floor, min_cell
        register = columns.register
        self._weights: Callable[[Ints], Floats] = columns.time_weights
        weighed = np.ones(len(register), dtype=bool)
        if weighting == "events":
            self._weights, weighed = columns.event_weights, columns.ever_an_event()
        # Most patients have one row, and are condensed once for all the ways of counting.
        single = np.bincount(register.patient)[register.patient] == 1
        self._single = Population(np.flatnonzero(weighed & single), columns.new + 1, self._weights)
        self._several = np.flatnonzero(weighed & ~single)

    def all(self, line: Line, categories: list[Group]) -> Iterator[View]:
        """Those of this weighting."""
        columns = self._columns
        every = list(range(columns.new))
        having = {
            name: [n for n in every if name in columns.earlier[n].covariates]
            for name in {*line.covariates, *(fold(one.covariate) for one in categories)}
        }
        ways = [(every, None), *((having[name], name) for name in line.covariates)]
        yield from self._among(None, ways)
        for category in categories:
            name = fold(category.covariate)
            ways = [(having[name], None), (having[name], name)]
            if self._weighting == "events":
                ways.append((every, None))
            yield from self._among(category, ways)

    def _among(
        self, category: Group | None, ways: list[tuple[list[int], str | None]]
    ) -> Iterator[View]:
        """A way is some columns, and the covariate whose change makes two patients (None: any)."""
        inside, floor = np.ones(len(self._columns.register), dtype=bool), self._floor
        if category:
            inside, floor = category.inside, self._min_cell
        # Under this cutoff a patient is above the floor, and within the allowance, with no noise.
        cutoff, seen = 1 / (SHARE * floor), set()
        singles = cache(lambda: self._single.condensed(inside[self._single.patients], cutoff))
        for earlier, covariate in ways:
            rows, starts = self._grouped(self._several[inside[self._several]], covariate)
            key = tuple(earlier), rows.tobytes(), starts.tobytes()
            if earlier and key not in seen:
                seen.add(key)
                condensed = singles() + self._merged(rows, starts, cutoff)
                yield from self._measured(condensed, earlier, floor, category)

    def _grouped(self, rows: Ints, covariate: str | None) -> tuple[Ints, Ints]:
        """The rows, with those that count as one together; and where each such run starts."""
        register = self._columns.register
        if not len(rows):
            return rows, rows
        patient = register.patient[rows]
        version = register.record[rows] if covariate is None else register.values[covariate][rows]
        order = np.lexsort((version, patient))
        starts = np.union1d(starts_of_runs(patient[order]), starts_of_runs(version[order]))
        return rows[order], starts

    def _merged(self, rows: Ints, starts: Ints, cutoff: float) -> Condensed:
        """Each run of rows as one patient, known by the first."""
        sizes = np.diff(starts, append=len(rows))

        def weights(runs: Ints) -> Floats:
            own_starts = np.cumsum(sizes[runs]) - sizes[runs]
            places = np.arange(sizes[runs].sum()) + np.repeat(
                starts[runs] - own_starts, sizes[runs]
            )
            return np.add.reduceat(self._weights(rows[places]), own_starts, axis=1)

        runs = Population(np.arange(len(starts)), self._columns.new + 1, weights)
        condensed = runs.condensed(np.ones(len(starts), dtype=bool), cutoff)
        return replace(condensed, patients=rows[starts[condensed.patients]])

    def _measured(
        self, condensed: Condensed, earlier: list[int], floor: int, category: Group | None
    ) -> Iterator[View]:
        columns = self._columns
        variants = [condensed.columns([*earlier, columns.new])]
        doubtful: Flags = np.array(
            [any(line.doubtful for line in columns.earlier[n].lines) for n in earlier]
        )
        if doubtful.any():
            weight = [columns.time[n].max() if self._weighting == "time" else 1 for n in earlier]
            unknown = np.diag(np.array([*weight, 0.0]))[:, np.flatnonzero(doubtful)]
            variants.append(
                variants[0] + Condensed(np.full(doubtful.sum(), NOBODY), unknown, unknown[:, :0])
            )
        noise = floor * np.array([self._noise(number) for number in earlier])
        for one in variants:
            shown = category.shown if category else None
            yield View(
                self._weighting,
                floor,
                shown,
                earlier,
                one.patients,
                exposure(one, noise),
                one.rest_at_most,
            )

    def _noise(self, number: int) -> float:
        """A column's noise variance, in floors."""
        blurring = self._columns.earlier[number].lines[0].blurring
        if blurring is None:
            return 0.0
        return blurring.strength * (blurring.time**2 if self._weighting == "time" else 1)
