"""What a site would answer, and what the rules would say. Nothing is sent or logged."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from audit.evidence import Cohort, Evidence
from audit.judging import Case, Judgement, judge
from audit.member import Member
from hazards.estimator import own_sums
from hazards.solving import NoFitError, solve
from protocol.rounds import plan
from protocol.study import Study
from site_agent.fixing import fix
from site_agent.responders import respond


@dataclass(frozen=True, repr=False)
class DryRun:
    evidence: Evidence
    judgement: Judgement


def dry_run(member: Member, study: Study, cohort: Cohort) -> DryRun:
    """Judge the first answer. The rules on the cohort, which hold for every round, come with it."""
    policy, first = member.read_policy(), plan(study)[0]
    evidence = fix(cohort, study, policy.min_cell_for(study))
    question = first.question.model_validate({})
    case = Case(
        study, evidence, question, respond(first, study, evidence, question), sites=study.sites
    )
    return DryRun(evidence, judge(member, policy, case))


def grouping_shift(study: Study, evidence: Evidence) -> dict[str, float] | None:
    """How far grouping moves each term of the site's own fit, in standard errors."""
    cohort = evidence.cohort
    if evidence.cell_time is not None:
        with suppress(NoFitError):
            exact = solve(own_sums(cohort.time, cohort.event, cohort.x))
            grouped = solve(own_sums(evidence.cell_time, cohort.event, cohort.x))
            shift = np.abs(grouped.estimate - exact.estimate) / exact.se
            return dict(zip(study.terms, shift.tolist(), strict=True))
    return None
