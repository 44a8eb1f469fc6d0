"""The two rules on covariates: `rare_category` and `dominance`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from audit.gate.evidence import Cohort, Evidence
from audit.gate.findings import Finding, small
from hazards.arrays import Flags, Floats
from hazards.leverage import largest_leverage
from hazards.sparsity import two_values
from protocol.masking.joins import Cover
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


def categories(cohort: Cohort, study: Study) -> Iterator[Category]:
    """Every level, the reference too, and both sides of any other term that has two values."""
    x, terms = cohort.x, study.terms
    everyone = np.array([cohort.patients, cohort.events])
    totals = np.array([np.ones(len(x)), cohort.event]) @ x
    for name, columns in study.slices().items():
        levels = study.covariates[name].categories
        if levels:
            counts = totals[:, columns].T.astype(int)
            for level, pair in zip(levels, [everyone - counts.sum(axis=0), *counts], strict=True):
                yield Category(f"{name}[{level}]", f"{name}[{level}]", *pair.tolist())
        else:
            for column in range(columns.start, columns.stop):
                yield from _two_sides(terms[column], x[:, column], cohort.event)


def _two_sides(term: str, column: Floats, event: Flags) -> Iterator[Category]:
    for value, side in zip(two_values(column), ("lower", "higher"), strict=False):
        members = column == value
        shown = f"the {side} of the two values of {term}"
        yield Category(f"{term}={value!r}", shown, int(members.sum()), int(members[event].sum()))


def _counted(evidence: Evidence, study: Study) -> list[Category]:
    return evidence.once(Category, lambda: list(categories(evidence.cohort, study)))


def smallest_category(evidence: Evidence, study: Study) -> int | None:
    """The fewest patients, or events, in any category that has some."""
    counts = (n for one in _counted(evidence, study) for n in (one.patients, one.events))
    return min(filter(None, counts), default=None)


def in_cohort(evidence: Evidence, study: Study, k: int) -> list[Finding]:
    """A finding for each category with a small count, and for a patient who stands apart."""
    return evidence.once(("covariates", k), lambda: list(_findings(evidence, study, k)))


def _findings(evidence: Evidence, study: Study, k: int) -> Iterator[Finding]:
    cohort = evidence.cohort
    for category in _counted(evidence, study):
        if small([category.patients, category.events], k):
            among = "patients" if small(category.patients, k) else "events"
            yield Finding(
                "rare_category",
                f"There are fewer than {k} {among} in {category.shown}. Merging the level with "
                "another, or leaving the column out, would pass; a masked study may.",
                category.name,
            )
    for among, rows in (("patients", None), ("events", np.flatnonzero(cohort.event))):
        leverage, weights = largest_leverage(cohort.x, rows)
        if leverage > LARGEST_LEVERAGE:
            terms = np.array(study.terms)[weights >= 0.3 * weights.max()]
            yield Finding(
                "dominance",
                f"Among the {among}, one patient is singled out by {', '.join(terms)}: the totals "
                "would show that patient's values. Correcting or capping an extreme value, or "
                "fewer columns, would pass; a masked study may.",
            )


def cover_offered(evidence: Evidence, study: Study) -> Cover | None:
    """What this site can vouch for to the others in a masked study."""
    cohort, k = evidence.cohort, evidence.min_cell
    if k == 1 or cohort.events < k or in_cohort(evidence, study, k):
        return None
    covered = (category.name for category in _counted(evidence, study) if category.events >= k)
    return Cover(min_cell=k, categories=tuple(covered))
