"""A round's rules applied to one answer, with waivers and the excuse that masking can give.

A round's row says which checks of the cohort run. The checks of the message itself always run, and
no finding is ever dropped: a rule that a row leaves out still fails if the message breaks it.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from audit.gate.caveats import caveats_for
from audit.gate.evidence import Evidence
from audit.gate.findings import Finding
from audit.gate.policy import Policy
from audit.gate.rules import counts, covariates, overlap, residuals, scope, weightings
from audit.log.entries import Verdict, Verdicts
from audit.member.folder import Member
from protocol.figures import Coefficients, Question
from protocol.masking.joins import Join
from protocol.messages import RULES, Rule
from protocol.revisions import REVISION
from protocol.rounds import Answer, Round, plan
from protocol.study import Study

EXCUSABLE: tuple[Rule, ...] = ("rare_category", "dominance")


@dataclass(frozen=True, repr=False, kw_only=True)
class Case:
    """An answer before any masking, and all that bears on it. A dry run has no hash."""

    study: Study
    step: Round
    evidence: Evidence
    question: Question
    answer: Answer
    study_hash: str | None = None
    revision: int = REVISION
    """The one that the coordinator reads."""
    coordinator: str | None = None
    sites: Sequence[str] = ()
    joins: Mapping[str, Join] | None = None
    """Verified, and given only when the answer will be masked."""

    @property
    def released(self) -> Evidence:
        """That of the patients whom this answer is about: in a window, only some of them."""
        return self.evidence.of_window(self.study, self.step.window)


@dataclass(frozen=True)
class Judgement:
    """A verdict for every rule, what lies behind those that did not pass, and who gave cover."""

    min_cell: int
    verdicts: Verdicts
    findings: tuple[Finding, ...]
    cover: tuple[str, ...] = ()
    ruling: overlap.Ruling | None = None
    """The ledger's, if the round is one that it judges."""

    def having(self, verdict: Verdict) -> tuple[Rule, ...]:
        """The rules with this verdict."""
        return tuple(rule for rule, found in self.verdicts.items() if found == verdict)

    @property
    def is_stale(self) -> bool:
        """Whether the ledger or the policy has changed what the draft must be."""
        return any(finding.stale for finding in self.findings)

    @property
    def failures(self) -> list[Finding]:
        """The findings that are neither waived nor excused. An answer may go only with none."""
        return [finding for finding in self.findings if self.verdicts[finding.rule] == "fail"]


def judge(member: Member, policy: Policy, case: Case, waived: Collection[Rule] = ()) -> Judgement:
    """Every rule's verdict on a case. Logs nothing. With k = 1, only `scope` applies.

    Raises `TypeError` if the figures or caveats are not those of the round, whatever was waived.
    """
    study, k = case.study, policy.min_cell_for(case.study)
    if type(case.answer.values) is not case.step.answer:
        raise TypeError("the answer's figures are not those of its round")
    if case.answer.caveats and case.answer.caveats != caveats_for(study, case.step, case.evidence):
        raise TypeError("the answer's caveats are not those of its cohort")
    by_concepts = case.evidence.cohort.concepts is not None
    found = list(
        scope.in_study(
            study, policy, member.name, case.coordinator, case.sites, by_concepts=by_concepts
        )
    )
    applied: set[Rule] = {"scope"}
    ruling = None
    if case.answer.blur and not case.released.cohort.patients:
        raise TypeError("there is nobody to blur")
    is_judged = "overlap" in case.step.rules or case.question.weighting is not None
    if (is_judged or case.answer.blur) and case.released.cohort.patients:
        ruling = overlap.ruling(
            member, policy, study, case.study_hash, case.released, case.revision
        )
    if k > 1:
        found += _in_data(case, k)
        found += _in_ledger(member, case, ruling) if ruling else ()
        applied |= case.step.rules
    if case.answer.min_cell > k:
        found += _at_its_own_k(case)
    findings = tuple(dict.fromkeys(found))
    verdicts: Verdicts = {rule: "pass" if rule in applied else "not-applicable" for rule in RULES}
    if ruling and ruling.how == "blurred":
        verdicts["overlap"] = "blurred"
    verdicts.update({f.rule: "waived" if f.rule in waived else "fail" for f in findings})
    verdicts.update({f.rule: "fail" for f in findings if f.stale})
    excusable = [rule for rule in EXCUSABLE if verdicts[rule] == "fail"]
    if isinstance(case.question, Coefficients) and k > 1:
        # Coefficients that pick a patient out of this site could pick them out of the total too.
        hostile = residuals.in_cohort(case.evidence, case.question.estimate)
        excusable = [rule for rule in excusable if not any(f.rule == rule for f in hostile)]
    cover: tuple[str, ...] = ()
    if excusable and study.masked and policy.rely_on_masking:
        needed = {f.category for f in findings if f.category and f.rule in excusable}
        cover = _cover(case, member.name, needed, k)
        if cover:
            verdicts.update(dict.fromkeys(excusable, "excused"))
        elif not case.answer.values.has_covariates:
            # Whether there is cover is known only once all have joined.
            verdicts.update(dict.fromkeys(excusable, "deferred"))
    return Judgement(k, verdicts, findings, cover, ruling)


def _in_data(case: Case, k: int) -> Iterator[Finding]:
    study, evidence, values, rules = case.study, case.evidence, case.answer.values, case.step.rules
    yield from evidence.once(("counts", k), lambda: list(counts.in_cohort(evidence, study, k)))
    if "min_exits" in rules:
        yield from evidence.once(("cells", k), lambda: list(counts.in_cells(evidence, k)))
    if "rare_category" in rules or "dominance" in rules:
        yield from covariates.in_cohort(evidence, study, k)
    yield from counts.in_message(values, len(study.terms), k)
    yield from counts.against_cohort(case.answer, case.released, study, k)
    if isinstance(case.question, Coefficients):
        yield from residuals.in_cohort(evidence, case.question.estimate)
    for weighting in (case.question.weighting, values.weighting):
        if weighting is not None:
            yield from weightings.in_cohort(evidence.cohort, weighting, k)


def _at_its_own_k(case: Case) -> Iterator[Finding]:
    """The coordinator holds an answer to the k that it states, which the policy has since
    lowered."""
    for finding in counts.in_message(
        case.answer.values, len(case.study.terms), case.answer.min_cell
    ):
        if case.step is plan(case.study)[0]:
            text = (
                "This draft dates from a stricter policy. `disah site run --once` makes a new one."
            )
            finding = Finding(finding.rule, text, stale=True)
        yield finding


def _in_ledger(member: Member, case: Case, ruling: overlap.Ruling) -> Iterator[Finding]:
    yield from overlap.in_answer(member, case.study, case.released, case.step, ruling, case.answer)
    if isinstance(case.question, Coefficients):
        estimate = case.question.estimate
        yield from residuals.against_earlier(member, case.study, ruling.outlook, estimate)
    if case.question.weighting is not None:
        others = ruling.outlook.related - {case.study_hash}
        yield from weightings.against_earlier(member, case.study, others, case.question.weighting)


def _cover(case: Case, site: str, needed: set[str], k: int) -> tuple[str, ...]:
    return tuple(
        peer
        for peer, join in (case.joins or {}).items()
        if peer not in (site, case.coordinator)
        and join.cover
        and join.cover.min_cell >= k
        and needed <= set(join.cover.categories)
    )
