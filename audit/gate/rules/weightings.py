"""`dominance` and `overlap` for figures that weight each patient by exp(x'b)."""

import json
from collections.abc import Collection, Iterator

import numpy as np

from audit.gate.evidence import Cohort
from audit.gate.findings import Finding
from audit.mail import courier
from audit.member.folder import Member
from hazards.arrays import Floats
from hazards.shares import largest_shares
from protocol.study import Study

LARGEST_RISK_SET_SHARE = 0.9
LARGEST_OVERALL_SHARE = 0.5


def in_cohort(cohort: Cohort, coefficients: Floats, k: int) -> Iterator[Finding]:
    """A finding if these coefficients put nearly all the weight on one patient."""
    in_one_set, overall = largest_shares(cohort.time, cohort.event, cohort.x, coefficients, 2 * k)
    if not (in_one_set <= LARGEST_RISK_SET_SHARE and overall <= LARGEST_OVERALL_SHARE):
        yield Finding(
            "dominance",
            "The trial model in this request gives nearly all the weight to one patient, so the "
            "totals would show that patient's values. A trial model near the sites' own, or "
            "capping an extreme value, would pass.",
        )


def record(
    member: Member, study_hash: str, message: str, study: Study, coefficients: Floats
) -> None:
    """Keep the coefficients that a study's answer was weighted by."""
    values = json.dumps(dict(zip(study.terms, coefficients.tolist(), strict=True)))
    if study_hash not in dict(_released(member)):
        sql = "INSERT OR REPLACE INTO weightings VALUES (?, ?, ?)"
        member.database.run(sql, study_hash, values, message)


def inherit(member: Member, old: Member) -> None:
    """Take over those of another folder."""
    for study_hash, values in _released(old):
        sql = "INSERT OR IGNORE INTO weightings VALUES (?, ?, NULL)"
        member.database.run(sql, study_hash, values)


def _released(member: Member) -> list[tuple[str, str]]:
    never_left = courier.never_left(member)
    rows = member.database.rows("SELECT study, coefficients, message FROM weightings")
    return [(study, values) for study, values, message in rows if message not in never_left]


def against_earlier(
    member: Member, study: Study, related: Collection[str], coefficients: Floats
) -> Iterator[Finding]:
    """A finding if a `related` study, of some of the same patients, weighted them otherwise for the
    same model. Figures at many values would map out the weights, patient by patient.
    """
    now = dict(zip(study.terms, coefficients.tolist(), strict=True))
    for earlier, values in _released(member):
        if earlier in related and _same_model_elsewhere(json.loads(values), now):
            yield Finding(
                "overlap",
                f"The study {earlier[:8]} already had derivatives for these terms and patients at "
                "another starting value. The same sites and data would give the same value.",
            )


def _same_model_elsewhere(before: dict[str, float], now: dict[str, float]) -> bool:
    # A term whose coefficient is zero changes no weight, so it makes no new model.
    in_use = [{term for term, value in model.items() if value} for model in (before, now)]
    if before.keys() != now.keys() and in_use[0] != in_use[1]:
        return False
    values = [[model.get(term, 0.0) for term in before | now] for model in (before, now)]
    return not np.allclose(values[0], values[1], rtol=1e-7, atol=0)
