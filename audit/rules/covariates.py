"""The two rules on covariates: `rare_category` and `dominance`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from audit.evidence import Cohort, Evidence
from audit.findings import Finding, small
from hazards.arrays import Floats
from hazards.cox import largest_shares
from hazards.leverage import largest_leverage
from protocol.joins import Cover
from protocol.study import Study

LARGEST_LEVERAGE = 0.9
LARGEST_RISK_SET_SHARE = 0.9
LARGEST_OVERALL_SHARE = 0.5


@dataclass(frozen=True)
class Category:
    name: str
    shown: str
    """For the screen, where a number's value would be a patient's."""
    patients: int
    events: int


def categories(cohort: Cohort, study: Study) -> Iterator[Category]:
    """Every level, the reference too, and both sides of every two-valued covariate."""
    x, everyone = cohort.x, np.array([cohort.patients, cohort.events])
    totals = np.array([np.ones(len(x)), cohort.event]) @ x
    for name, columns in study.slices().items():
        spec = study.covariates[name]
        if spec.type != "number":
            counts = totals[:, columns].T.astype(int)
            levels = spec.levels or ("no", "yes")
            for level, pair in zip(levels, [everyone - counts.sum(axis=0), *counts], strict=True):
                yield Category(f"{name}[{level}]", f"{name}[{level}]", *pair.tolist())
        elif (
            len(np.unique(x[:1000, columns])) <= 2 and len(values := np.unique(x[:, columns])) == 2
        ):
            for value, side in zip(values.tolist(), ("lower", "higher"), strict=True):
                members = x[:, columns.start] == value
                shown = f"the {side} of the two values of {name}"
                pair = np.array([members.sum(), members[cohort.event].sum()])
                yield Category(f"{name}={value!r}", shown, *pair.tolist())


def _counted(evidence: Evidence, study: Study) -> list[Category]:
    return evidence.once(Category, lambda: list(categories(evidence.cohort, study)))


def in_cohort(evidence: Evidence, study: Study, k: int) -> list[Finding]:
    return evidence.once(("covariates", k), lambda: list(_findings(evidence, study, k)))


def _findings(evidence: Evidence, study: Study, k: int) -> Iterator[Finding]:
    cohort = evidence.cohort
    for category in _counted(evidence, study):
        if small([category.patients, category.events], k):
            among = "patients" if small(category.patients, k) else "events"
            yield Finding(
                "rare_category",
                f"There are fewer than {k} {among} in {category.shown}. Merging the level with "
                "another, or leaving the covariate out, would pass; a masked study may.",
                category.name,
            )
    for among, rows in (("patients", None), ("events", np.flatnonzero(cohort.event))):
        leverage, weights = largest_leverage(cohort.x, rows)
        if leverage > LARGEST_LEVERAGE:
            terms = np.array(study.terms)[weights >= 0.3 * weights.max()]
            yield Finding(
                "dominance",
                f"Among the {among}, one patient is singled out by {', '.join(terms)} (leverage "
                f"above {LARGEST_LEVERAGE}). Correcting or capping an extreme value, or fewer "
                "terms, would pass; a masked study may.",
            )


def in_cox_weights(cohort: Cohort, coefficients: Floats, k: int) -> Iterator[Finding]:
    """Cox derivatives weight each patient by exp(x'b), so an extreme b picks one out."""
    in_one_set, overall = largest_shares(cohort.time, cohort.event, cohort.x, coefficients, 2 * k)
    if not (in_one_set <= LARGEST_RISK_SET_SHARE and overall <= LARGEST_OVERALL_SHARE):
        yield Finding(
            "dominance",
            "At the requested coefficients, nearly all of a risk set's weight falls on one "
            "patient. A starting value near the sites' own fits, or capping an extreme covariate "
            "value, would pass.",
        )


def cover_offered(evidence: Evidence, study: Study) -> Cover | None:
    """What this site can vouch for to the others in a masked study."""
    cohort, k = evidence.cohort, evidence.min_cell
    if k == 1 or cohort.events < k or in_cohort(evidence, study, k):
        return None
    covered = (category.name for category in _counted(evidence, study) if category.events >= k)
    return Cover(min_cell=k, categories=tuple(covered))
