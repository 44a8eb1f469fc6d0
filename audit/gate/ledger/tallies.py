"""Exact counts, held against all that this site has told before.

Each count is of a set of patients: those analysed, those with the event, those left out, those in a
category. It may be told unless its set differs from a combination of the earlier sets by fewer than
k patients, but some. That is measured by what is left of its indicator after least squares on
theirs, so it covers differences within a table, between tables and between studies alike.

Counts are compared only once some study has been able to choose who is in them.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from audit.gate.evidence import Cohort, Evidence, Tokens
from audit.gate.findings import small
from audit.gate.groups import of_covariate
from audit.gate.ledger.book import Book, Line
from audit.gate.ledger.columns import Columns
from audit.gate.ledger.register import differ
from audit.gate.rules.covariates import LARGEST_LEVERAGE
from audit.member.vault import Arrays
from hazards.arrays import Floats
from protocol.description import OUTCOMES, column_key
from protocol.spelling import fold
from protocol.study import Study

_ROUNDING = 1e-6


def _sets(study: Study, evidence: Evidence) -> dict[str, list[Tokens]]:
    """Those behind each part that the study would tell, besides its sums' own two counts."""
    cohort, held_out = evidence.cohort, evidence.held_out
    if not study.describe:
        return {"incomplete": [cohort.incomplete]}
    sets = {"patients": [cohort.pseudonyms], "incomplete": [cohort.incomplete]}
    for name, values in cohort.values_of(study.design).items():
        spec = study.covariates[name].model_copy(update={"knots": ()})
        groups = of_covariate(name, spec, values)
        sets[column_key(name)] = [cohort.pseudonyms[group.inside] for group in groups]
    sets["ineligible"] = [cohort.ineligible]
    return sets | {"held_out": [held_out.pseudonyms] if held_out else []}


def _stored(sets: list[Tokens]) -> Arrays | None:
    if not (sets := [one for one in sets if len(one)]):
        return None
    people = np.unique(np.concatenate(sets))
    bits = [np.packbits(np.isin(people, one, kind="sort")) for one in sets]
    return {"people": people, "bits": np.array(bits)}


def _loaded(arrays: Arrays) -> list[Tokens]:
    people = arrays["people"]
    return [people[np.unpackbits(bits, count=len(people)).view(bool)] for bits in arrays["bits"]]


def everything(study: Study, evidence: Evidence) -> Arrays | None:
    """For a release of which it is not known what was withheld."""
    return _stored([one for sets in _sets(study, evidence).values() for one in sets])


class _Span:
    """The sets that have been counted, as bits over everyone who is in any."""

    def __init__(self, columns: Columns, everyone: list[Tokens], k: int) -> None:
        register, self._k = columns.register, k
        self._people = np.unique(np.concatenate([register.pseudonym, *everyone]))
        # Somebody whose id has changed is counted at the place of their first.
        self._place = np.arange(len(self._people))
        own = np.searchsorted(self._people, register.pseudonym)
        self._place[own[::-1]] = own[register.patient][::-1]
        self._bits: list[NDArray[Any]] = []
        self._factor = np.zeros((0, 0))
        """Lower triangular; its product with its transpose holds the sets' overlaps."""

    def fresh(self) -> "_Span":
        """Over the same people, with nothing counted."""
        other = copy.copy(self)
        other._bits, other._factor = [], np.zeros((0, 0))
        return other

    def add(self, members: Tokens) -> float:
        """Returns what was left of it: about the patients by which it differs from the rest."""
        inside = np.zeros(len(self._people), dtype=bool)
        inside[self._place[np.searchsorted(self._people, np.sort(members))]] = True
        bits = np.packbits(inside)
        overlaps = [np.bitwise_count(bits & other).sum() for other in self._bits]
        known: Floats = np.linalg.solve(self._factor, np.array(overlaps, dtype=float))
        left = float(inside.sum() - known @ known)
        if left <= _ROUNDING * max(1, inside.sum() / 100):
            return 0.0
        self._bits = [*self._bits, bits]
        self._factor = np.block([[self._factor, 0 * known[:, None]], [known, np.sqrt(left)]])
        return left

    def allows(self, sets: list[Tokens]) -> bool:
        """If they can all be told, they are added."""
        before = self._bits, self._factor
        if any(0 < self.add(members) <= self._k - 1 + _ROUNDING for members in sets):
            self._bits, self._factor = before
            return False
        return True


@dataclass(frozen=True, repr=False)
class Told:
    """What a study may tell besides its sums, and the sets that the ledger must then keep."""

    withheld: tuple[str, ...]
    described: tuple[str, ...]
    arrays: Arrays | None


class Tallies:
    """Ask `objections` first, and then `told`."""

    def __init__(
        self, book: Book, columns: Columns, line: Line, study: Study, evidence: Evidence
    ) -> None:
        self._columns, self._study, self._evidence, self._k = (
            columns,
            study,
            evidence,
            line.min_cell,
        )
        self._own = _sets(study, evidence) if evidence.window is None else {}
        lines = [one for column in columns.earlier for one in column.lines]
        self._span: _Span | None = None
        if self._k > 1 and any(one.selective for one in (line, *lines)):
            names = dict.fromkeys(one.tallies for one in lines if one.tallies)
            kept = [book.arrays(name) for name in names]
            others = [
                one
                for key in ("incomplete", "ineligible", "held_out")
                for one in self._own.get(key, ())
            ]
            self._span = _Span(columns, [*(one["people"] for one in kept), *others], self._k)
            for members in (members for arrays in kept for members in _loaded(arrays)):
                self._span.add(members)
            for number, column in enumerate(columns.earlier):
                for members in self._with_sums(number, column.lines[0]) if column.is_exact else ():
                    self._span.add(members)
        self._line = line

    def _with_sums(self, number: int, line: Line) -> Iterator[Tokens]:
        """The sets whose exact counts go with a release's sums."""
        pseudonym = self._columns.register.pseudonym
        patients, events = self._columns.present(number), self._columns.events(number)
        if line.window is None:
            yield pseudonym[patients]
        if not small([events.sum(), patients.sum() - events.sum()], line.min_cell):
            yield pseudonym[events]

    def objections(self) -> Iterator[str]:
        """Why the sums' own counts cannot go exactly, if they cannot."""
        own = list(self._with_sums(self._columns.new, self._line))
        if self._span and self._columns.earlier and not copy.copy(self._span).allows(own):
            yield f"its counts would give away a group of fewer than {self._k} patients"

    def told(self, *, exact: bool) -> Told:
        """`exact`: whether the sums go so. If not, neither does anything about outcomes."""
        span, k = self._span, self._k
        if span is None:
            counted = exact and not small(self._evidence.cohort.dropped, k)
            return Told((), (), _stored(self._own.get("incomplete", [])) if counted else None)
        for members in self._with_sums(self._columns.new, self._line) if exact else ():
            span.add(members)
        withheld, kept = [] if exact or not self._study.describe else list(OUTCOMES), []
        names = {column_key(name): name for name in self._study.covariates}
        for key, sets in self._own.items():
            is_safe = key not in names or (
                "patients" not in withheld and self._has_mean(names[key])
            )
            if is_safe and span.allows(sets):
                kept += sets
            else:
                withheld.append(key)
        described = [fold(n) for key, n in names.items() if key in self._own.keys() - {*withheld}]
        return Told(tuple(withheld), tuple(described), _stored(kept))

    def _has_mean(self, name: str) -> bool:
        """Whether a number's mean and spread can go. They are sums over the patients, so they must
        not rest on a few, nor differ by a few from those that were told before."""
        columns, cohort, study = self._columns, self._evidence.cohort, self._study
        if study.covariates[name].categories or self._span is None:
            return True
        span, values = self._span.fresh(), columns.register.values[fold(name)]
        patient, now = columns.register.patient, np.full(len(values), np.nan)
        now[patient[columns.footprint.rows]] = values[columns.footprint.rows]
        for number, column in enumerate(columns.earlier):
            if any(fold(name) in line.described for line in column.lines):
                rows = np.flatnonzero(columns.present(number))
                if small(np.count_nonzero(differ(values[rows], now[patient[rows]])), self._k):
                    return False
                span.add(columns.register.pseudonym[rows])
        return _is_spread_out(cohort, study, name, self._k) and span.allows([cohort.pseudonyms])


def _is_spread_out(cohort: Cohort, study: Study, name: str, k: int) -> bool:
    """The rules saw the terms, and a transform can hide an extreme value from them."""
    values = cohort.values_of(study.design)[name]
    squares, counts = (values - values.mean()) ** 2, np.unique(values, return_counts=True)[1]
    # With three values, the count, the sum and the sum of squares give the count of each.
    few = counts if len(counts) <= 3 else len(values) - counts.max()
    return not small(few, k) and bool(squares.max() <= LARGEST_LEVERAGE * squares.sum())
