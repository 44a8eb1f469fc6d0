"""Every rule applied to one answer, with waivers and the excuse that masking can give."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import get_args

from audit.entries import Verdict, Verdicts
from audit.evidence import Evidence
from audit.findings import Finding
from audit.member import Member
from audit.policy import Policy
from audit.rules import counts, covariates, overlap, scope
from protocol.joins import Join
from protocol.messages import Rule
from protocol.rounds import (
    CoxFit,
    CoxStart,
    CoxTotals,
    Nothing,
    Question,
    Scores,
    Values,
)
from protocol.study import Study

RULES: tuple[Rule, ...] = get_args(Rule)
EXCUSABLE: tuple[Rule, ...] = ("rare_category", "dominance")


@dataclass(frozen=True, repr=False)
class Case:
    """An answer before any masking, and all that bears on it. A dry run has no hash."""

    study: Study
    evidence: Evidence
    question: Question = field(default_factory=Nothing)
    values: Values = field(default_factory=Nothing)
    study_hash: str | None = None
    coordinator: str | None = None
    sites: Sequence[str] = ()
    joins: Mapping[str, Join] | None = None
    """Verified, and given only when the answer will be masked."""


@dataclass(frozen=True)
class Judgement:
    min_cell: int
    verdicts: Verdicts
    findings: tuple[Finding, ...]
    cover: tuple[str, ...] = ()

    def having(self, verdict: Verdict) -> tuple[Rule, ...]:
        return tuple(rule for rule, found in self.verdicts.items() if found == verdict)

    @property
    def failures(self) -> list[Finding]:
        return [finding for finding in self.findings if self.verdicts[finding.rule] == "fail"]


def judge(member: Member, policy: Policy, case: Case, waived: Collection[Rule] = ()) -> Judgement:
    study, k = case.study, policy.min_cell_for(case.study)
    found = list(scope.in_study(study, policy, member.name, case.coordinator, case.sites))
    applicable = _applicable(case, k)
    if k > 1:
        found += _in_data(member, case, k)
    findings = tuple(finding for finding in dict.fromkeys(found) if finding.rule in applicable)
    verdicts: Verdicts = {r: "pass" if r in applicable else "not-applicable" for r in RULES}
    for finding in findings:
        verdicts[finding.rule] = "waived" if finding.rule in waived else "fail"
    excusable = [rule for rule in EXCUSABLE if verdicts[rule] == "fail"]
    cover: tuple[str, ...] = ()
    if excusable and study.masked and policy.rely_on_masking:
        needed = {f.category for f in findings if f.category and f.rule in excusable}
        cover = _cover(case, member.name, needed, k)
        if cover:
            verdicts.update(dict.fromkeys(excusable, "excused"))
        elif isinstance(case.question, Nothing) and case.values.kind in ("nothing", "times"):
            # Joining releases no covariate, and whether there is cover is known only afterwards.
            verdicts.update(dict.fromkeys(excusable, "deferred"))
    return Judgement(k, verdicts, findings, cover)


def _applicable(case: Case, k: int) -> set[Rule]:
    if k == 1:
        return {"scope"}
    if isinstance(case.values, Scores):
        return {"scope", "min_patients", "min_events", "min_risk_set"}
    if case.study.method == "unstratified":
        return set(RULES)
    return set(RULES) - {"min_risk_set", "min_exits"}


def _in_data(member: Member, case: Case, k: int) -> Iterator[Finding]:
    study, evidence, values = case.study, case.evidence, case.values
    yield from evidence.once(("counts", k), lambda: list(counts.in_cohort(evidence, study, k)))
    yield from covariates.in_cohort(evidence, study, k)
    yield from counts.in_message(values, len(study.terms), k)
    yield from counts.against_cohort(values, evidence, study, k)
    yield from overlap.against_earlier(member, case.study_hash, study, evidence, k)
    if isinstance(case.question, CoxStart | CoxTotals):
        start = case.question.start
        yield from covariates.in_cox_weights(evidence.cohort, start, k)
        yield from overlap.against_earlier_starts(member, case.study_hash, study, evidence, start)
    if isinstance(values, CoxFit) and values.estimate is not None:
        yield from covariates.in_cox_weights(evidence.cohort, values.estimate, k)


def _cover(case: Case, site: str, needed: set[str], k: int) -> tuple[str, ...]:
    return tuple(
        peer
        for peer, join in (case.joins or {}).items()
        if peer not in (site, case.coordinator)
        and join.cover
        and join.cover.min_cell >= k
        and needed <= set(join.cover.categories)
    )
