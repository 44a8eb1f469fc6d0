"""A round's answer as a site would give it: exact, or blurred if the ledger says so."""

from audit.gate.caveats import caveats_for
from audit.gate.evidence import Evidence
from audit.gate.policy import read_policy
from audit.gate.rules import overlap
from audit.member.folder import Member
from protocol.figures import CoxFit, Question
from protocol.revisions import CAVEATS, PARTIAL_COX_FITS, REVISION
from protocol.rounds import Answer, Round
from protocol.study import Study
from site_agent.inheritance import adopt_footprints
from site_agent.responders import respond


def answer_for(
    member: Member,
    study: Study,
    step: Round,
    evidence: Evidence,
    question: Question,
    study_hash: str | None = None,
    revision: int = REVISION,
) -> Answer:
    """`revision` is the one that the coordinator reads. The gate checks all of this again."""
    adopt_footprints(member)
    k, released = evidence.min_cell, evidence.of_window(study, step.window)
    caveats = caveats_for(study, step, evidence) if revision >= CAVEATS else None
    ruling = None
    if "overlap" in step.rules and released.cohort.patients:
        ruling = overlap.ruling(member, read_policy(member), study, study_hash, released, revision)
        blurred = overlap.blurred(member, study, released, step, ruling)
        if blurred:
            return Answer(min_cell=k, values=blurred.values, blur=blurred.blur, caveats=caveats)
    values = respond(step, study, evidence, question)
    values = overlap.withholding(values, ruling) if ruling else values
    if isinstance(values, CoxFit) and revision < PARTIAL_COX_FITS:
        values = values.model_copy(update={"partial": None, "precision": None})
    return Answer(min_cell=k, values=values, caveats=caveats)
