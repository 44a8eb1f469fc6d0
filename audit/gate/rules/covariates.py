"""The two rules on covariates: `rare_category` and `dominance`."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from audit.gate.evidence import Cohort, Evidence
from audit.gate.findings import Finding, small
from audit.gate.groups import groups
from hazards.follow_up import in_company
from hazards.leverage import largest_leverage
from protocol.masking.joins import MOST_COVERED, Cover
from protocol.study import Study

LARGEST_LEVERAGE = 0.9


@dataclass(frozen=True)
class Category:
    """A group of patients that one term, or a mix of them, picks out."""

    name: str
    shown: str
    """For the screen, where a number's value would be a patient's."""
    patients: int
    events: int


def _parts(evidence: Evidence, study: Study) -> Iterator[tuple[str, Cohort]]:
    """The whole cohort, and each window's, with words for which it is."""
    yield "", evidence.cohort
    for window in range(len(study.periods)) if evidence.window is None else ():
        yield f" in window {window + 1}", evidence.of_window(study, window).cohort


def categories(cohort: Cohort, study: Study, when: str = "") -> Iterator[Category]:
    """Every group that the design picks out. With delayed entry, a patient who is never at risk
    beside another hides nobody, so the others are counted as well."""
    ways = [("", np.ones(cohort.patients, dtype=bool), cohort.event)]
    if study.outcome.entry and cohort.patients:
        events, time = in_company(cohort.rows)
        ways.append((", at risk beside others", time > 0, events))
    for group in groups(study.design, cohort.values_of(study.design)):
        for how, patients, events in ways:
            counts = (int(np.count_nonzero(group.inside & one)) for one in (patients, events))
            yield Category(group.name + when + how, group.shown + when + how, *counts)


def _counted(evidence: Evidence, study: Study) -> list[Category]:
    def count() -> list[Category]:
        parts = _parts(evidence, study)
        return [one for when, cohort in parts for one in categories(cohort, study, when)]

    return evidence.once(Category, count)


def smallest_category(evidence: Evidence, study: Study) -> int | None:
    """The fewest patients, or events, in any category that has some."""
    counts = (n for one in _counted(evidence, study) for n in (one.patients, one.events))
    return min(filter(None, counts), default=None)


def in_cohort(evidence: Evidence, study: Study, k: int) -> list[Finding]:
    """A finding for each category with a small count, and for a patient who stands apart."""
    return evidence.once(("covariates", k), lambda: list(_findings(evidence, study, k)))


def _findings(evidence: Evidence, study: Study, k: int) -> Iterator[Finding]:
    for category in _counted(evidence, study):
        if small([category.patients, category.events], k):
            among = "patients" if small(category.patients, k) else "events"
            yield Finding(
                "rare_category",
                f"There are fewer than {k} {among} in {category.shown}. Merging the level with "
                "another, or leaving the column out, would pass; a masked study may.",
                category.name,
            )
    for when, cohort in _parts(evidence, study):
        yield from _dominance(cohort, study, k, when)


def _dominance(cohort: Cohort, study: Study, k: int, when: str) -> Iterator[Finding]:
    patients, events, x, names = None, cohort.event, cohort.x, study.terms
    if cohort.patients and (study.outcome.entry or study.windows):
        events, time = in_company(cohort.rows)
        patients = np.flatnonzero(time)
        if time.any() and time.sum() ** 2 < (k - 1) * (time @ time):
            yield Finding(
                "dominance",
                f"Nearly all the time at risk{when} is that of fewer than {k} patients, so the "
                "totals would show their values. Another entry, or longer windows, would pass.",
            )
    if cohort.stratum is not None:  # A patient can stand out within a stratum only.
        x = np.column_stack([x, cohort.stratum[:, None] == np.unique(cohort.stratum)[1:]])
        names = names + ["the strata"] * (x.shape[1] - len(names))
    for among, rows in (("patients", patients), ("events", np.flatnonzero(events))):
        leverage, weights = largest_leverage(x, rows)
        if leverage > LARGEST_LEVERAGE:
            terms = dict.fromkeys(np.array(names)[weights >= 0.3 * weights.max()])
            yield Finding(
                "dominance",
                f"Among the {among}{when}, one patient is singled out by {', '.join(terms)}: the "
                "totals would show that patient's values. Correcting or capping an extreme value, "
                "or fewer columns, would pass; a masked study may.",
            )


def cover_offered(evidence: Evidence, study: Study) -> Cover | None:
    """What this site can vouch for to the others in a masked study."""
    cohort, k = evidence.cohort, evidence.min_cell
    if k == 1 or cohort.events < k or in_cohort(evidence, study, k):
        return None
    covered = (category.name for category in _counted(evidence, study) if category.events >= k)
    return Cover(min_cell=k, categories=tuple(islice(covered, MOST_COVERED)))
