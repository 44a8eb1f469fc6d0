"""Whether a cohort's figures can go exactly and, if not, how much noise they need.

1. They go exactly if that takes nobody below the floor, or below the crowd that they already had or
   would have in this release alone.
2. Otherwise they need noise. All blurred releases together may raise a patient's 1 / crowd by
   1 / floor, their *allowance*, and each may use a quarter of what is left.
3. So no crowd ever falls below half of the floor, or of the patient's crowd in a single release if
   that is smaller, except by a waiver.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from audit.gate.evidence import Evidence
from audit.gate.ledger import codings, fine_print, legacy
from audit.gate.ledger.book import Blurring, Book, Footprint, Line, line_for
from audit.gate.ledger.columns import Columns, same_figures
from audit.gate.ledger.links import link
from audit.gate.ledger.noise import spread
from audit.gate.ledger.patients import as_kept, design_values, patients_of
from audit.gate.ledger.register import Register
from audit.gate.ledger.tallies import Tallies
from audit.gate.ledger.views import NOBODY, SHARE, View, views
from audit.member.folder import Member
from audit.member.vault import Arrays
from hazards.arrays import Flags
from hazards.blur import extra_variance
from protocol.basics.errors import DisahError
from protocol.coding import matrix
from protocol.description import layout
from protocol.study import Study

WEAKEST, STRONGEST = SHARE, 64
"""The strengths g of noise that are used. A release that needs more is refused."""
_ROUNDING = 1e-6
_NO_STUDY = "0" * 64


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Outlook:
    """What the ledger says of a cohort's release, and what it would enter for it."""

    line: Line
    """As if it went exactly; or as it was entered, once it has gone."""
    footprint: Footprint
    register: Register
    releases: int
    """How many count so far."""
    related: frozenset[str]
    """The earlier studies that had any of these patients."""
    relinked: int
    """Patients who were known again by their values, not by their ids."""
    cause: str | None = None
    """Why it cannot go exactly, in words with no small count. None if it can."""
    against: tuple[Line, ...] = ()
    """The releases that it could be set against."""
    blurring: Blurring | None = None
    """The noise that would do, if any is needed and any would."""
    allowance: float = 1.0
    """The share that the worst-placed patient has left, after this release if it can go."""
    crowd: float = math.inf
    """No patient is narrowed down further by this release, if it goes as advised."""
    exact_crowd: float = math.inf
    """The same if it goes exactly."""
    tallies: Arrays | None = None
    """What `line.tallies` is to name."""

    @property
    def allowance_in_percent(self) -> int:
        """Rounded down to a multiple of five, as its digits would give away a small count."""
        return 5 * int(20 * self.allowance + _ROUNDING)


def outlook(
    member: Member, study_hash: str | None, study: Study, evidence: Evidence, k: int
) -> Outlook:
    """Writes nothing. It is worked out again only if the ledger has changed, so a first call
    outside the database's lock leaves nothing to do under it.

    Raises `DisahError` if the ledger is damaged, or footprints of format 1 are not yet in it.
    """
    legacy.require_adopted(member)
    book = Book(member)

    def work() -> Outlook:
        with member.database.consistent_read():
            return _outlook(book, study_hash, study, evidence, k)

    return evidence.once(Outlook, work, unless_changed=(book.state(), study_hash, k))


def _outlook(
    book: Book, study_hash: str | None, asked: Study, evidence: Evidence, k: int
) -> Outlook:
    study = as_kept(asked, evidence)
    columns = Columns(book, patients_of(evidence, study))
    footprint = book.name_of(columns.footprint.arrays())
    line = line_for(study_hash or _NO_STUDY, study, k, footprint, evidence.window)
    relinked = link(columns, line)
    lines = [earlier for column in columns.earlier for earlier in column.lines]
    found = Outlook(
        line=line,
        footprint=columns.footprint,
        register=columns.register,
        releases=len(lines),
        related=frozenset(_related(columns)),
        relinked=relinked,
    )
    own = next((earlier for earlier in lines if earlier.key == line.key), None)
    if own:  # A study is judged when it first releases figures. Later rounds use the same patients.
        cause = "its first answer went exactly only by a waiver" if own.unsafe else None
        if own.design and own.footprint != footprint:
            raise DisahError(
                "This study's patients have changed since its first answer. Reject it."
            )
        return replace(found, line=own, cause=cause)
    tallies = Tallies(book, columns, line, study, evidence)
    if k > 1 and lines:
        found = _judged(found, columns, study, evidence, list(tallies.objections()))
    told = tallies.told(exact=found.cause is None)
    names = dict(zip(layout(study), layout(asked), strict=True))
    withheld = tuple(names[key] for key in told.withheld if key in names)
    line = line.model_copy(update={"withheld": withheld, "described": told.described})
    return replace(found, line=line, tallies=told.arrays)


def _related(columns: Columns) -> Iterator[str]:
    patient = columns.register.patient
    marked = np.zeros(len(patient), dtype=bool)
    marked[patient[columns.footprint.rows]] = True
    ours = marked[patient]
    for number, column in enumerate(columns.earlier):
        if np.any(columns.present(number) & ours):
            yield from (line.study for line in column.lines)


def _judged(
    found: Outlook,
    columns: Columns,
    study: Study,
    evidence: Evidence,
    of_counts: list[str],
) -> Outlook:
    line, floor = found.line, _floor(columns, found.line)
    seen = list(views(columns, line, codings.categories(columns, study), floor))
    if line.window is not None:
        seen = [_without_excuse(view) if view.weighting == "events" else view for view in seen]
    exposing = [view for view in seen if _exposed(view).any()]
    objections = [
        *fine_print.objections(columns, line),
        *codings.objections(columns, line, study.design),
    ]
    if not (exposing or objections):
        latest = max(
            range(columns.new),
            key=lambda n: (columns.earlier[n].lines[0].study in found.related, n),
        )
        objections = [(latest, cause) for cause in of_counts]
    found = replace(found, allowance=_allowance(seen, None), exact_crowd=_crowd(seen, None))
    if not exposing and not objections:
        return replace(found, crowd=found.exact_crowd)
    numbers = {number for number, _ in objections}
    for view in exposing:
        mix = np.abs(view.exposure.mix)
        numbers |= {view.earlier[place] for place in np.flatnonzero(mix >= mix.max() / 20)}
    found = replace(
        found,
        cause=_cause(exposing[0]) if exposing else objections[0][1],
        against=tuple(columns.earlier[number].lines[0] for number in sorted(numbers)),
    )
    for column in columns.earlier:
        if not column.is_exact and same_figures(column.lines[0]) == same_figures(line):
            # The same noise again says nothing new, and uses none of the allowance.
            return replace(found, blurring=column.lines[0].blurring)
    strength, stretch, time = _strength(seen, columns, blind=bool(objections))
    if strength > STRONGEST:
        return found
    rows = np.unique(np.concatenate([[NOBODY], *(view.rows[_exposed(view)] for view in exposing)]))[
        1:
    ]
    kept = {name: values[rows] for name, values in columns.register.values.items()}
    exposed = matrix(study.design, design_values(study.design, kept))
    exposed[np.isinf(exposed)] = np.nan
    extra = extra_variance(spread(evidence, study), exposed, line.min_cell, floor)
    blurring = Blurring(
        strength=strength,
        stretch=stretch,
        floor=floor,
        time=time,
        extra=dict(zip(study.design.term_keys, extra.tolist(), strict=True)),
        blind=bool(objections),
    )
    return replace(
        found, blurring=blurring, allowance=_allowance(seen, blurring), crowd=_crowd(seen, blurring)
    )


def _floor(columns: Columns, line: Line) -> int:
    """max(k, 3 x terms). Exact releases of the same events add up to one with all their terms."""
    terms, events = set(line.terms), columns.events(columns.new)
    for number, column in enumerate(columns.earlier):
        if column.is_exact and np.array_equal(columns.events(number), events):
            terms.update(*(earlier.terms for earlier in column.lines))
    return max(line.min_cell, 3 * len(terms))


def _without_excuse(view: View) -> View:
    """A window is cut from a release, so having few events of its own does not lower its floor."""
    return replace(view, exposure=replace(view.exposure, alone=0 * view.exposure.alone))


def _exposed(view: View) -> Flags:
    """The patients whom an exact release would take too far."""
    exposure = view.exposure
    allowed = np.maximum(np.maximum(exposure.before, exposure.alone), 1 / view.floor)
    return exposure.before + exposure.gain(0) > allowed * (1 + _ROUNDING)


def _cause(view: View) -> str:
    who = "events" if view.weighting == "events" else "patients"
    where = f" in {view.category}" if view.category else ""
    if np.all(view.rows[_exposed(view)] == NOBODY):
        return (
            "one patient could be singled out: an earlier version kept too little of that release "
            "to rule out a changed or departed patient"
        )
    return f"fewer than {view.floor} {who}{where} would be left standing apart"


def _strength(seen: list[View], columns: Columns, *, blind: bool) -> tuple[int, int, float]:
    """The weakest whole g that does; and the time that scales the noise on A, in mean times at risk
    and in days."""
    needs = {"events": 0.0, "time": 0.0}
    for view in seen:
        exposure = view.exposure
        left = np.maximum(1 / view.floor - exposure.through_noise, 1e-12)
        noise = SHARE * (exposure.unexplained / left).max(initial=0) - exposure.all_unexplained
        needs[view.weighting] = max(needs[view.weighting], noise / view.floor)
    least = float(WEAKEST)
    if blind:  # As if one patient stood alone in this release, and in every other like it.
        earlier = (column.lines[0].blurring for column in columns.earlier)
        least /= max(1 - sum(1 / one.strength for one in earlier if one and one.blind), 1e-12)
    longest = float(columns.time.max()) or 1.0
    strength = math.ceil(max(least, needs["events"], needs["time"] / longest**2) - _ROUNDING)
    mean = float(columns.footprint.time.mean(dtype=float)) or longest
    # In powers of two, or the size of the noise would give away an exposed patient's time.
    stretch = 2 ** math.ceil(math.log2(max(math.sqrt(needs["time"] / strength) / mean, 1)))
    return strength, stretch, stretch * mean


def _noise(view: View, blurring: Blurring | None) -> float:
    if blurring is None:
        return 0.0
    return view.floor * blurring.strength * (blurring.time**2 if view.weighting == "time" else 1)


def _allowance(seen: list[View], blurring: Blurring | None) -> float:
    """What is left now or, given a blurring, once it has gone."""
    used = 0.0
    for view in seen:
        spent = view.exposure.through_noise
        if blurring:
            spent = spent + view.exposure.gain(_noise(view, blurring))
        used = max(used, view.floor * float(spent.max(initial=0)))
    return max(1 - used, 0.0)


def _crowd(seen: list[View], blurring: Blurring | None) -> float:
    """The smallest among those whom this release narrows down further than it or the others do."""
    highest = 0.0
    for view in seen:
        exposure = view.exposure
        after = exposure.before + exposure.gain(_noise(view, blurring))
        narrowed = after > np.maximum(exposure.before, exposure.alone) * (1 + _ROUNDING)
        others = view.others_at_most if exposure.all_unexplained else 0
        highest = max(highest, float(after[narrowed].max(initial=0)), others)
    return 1 / highest if highest else math.inf
