"""The `overlap` rule: the ledger's word on a study, and whether an answer heeds it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from audit.gate.evidence import Evidence
from audit.gate.findings import Finding
from audit.gate.ledger import noise
from audit.gate.ledger.book import Book, Line
from audit.gate.ledger.outlook import Outlook, outlook
from audit.gate.policy import Policy
from audit.member.folder import Member
from protocol.figures import Counted, Description, Values
from protocol.revisions import BLURRED_ANSWERS
from protocol.rounds import SPARING_METHOD, Answer, Round, can_be_blurred
from protocol.study import Study

How = Literal["exact", "blurred", "refused"]
MOST_NAMED = 5


@dataclass(frozen=True, repr=False)
class Ruling:
    """How a study's figures can go. `text` says so for the steward; it is never logged or sent."""

    how: How
    text: str
    outlook: Outlook


def ruling(
    member: Member,
    policy: Policy,
    study: Study,
    study_hash: str | None,
    evidence: Evidence,
    revision: int,
) -> Ruling:
    """`revision` is the one that the coordinator reads. Raises as `outlook` does."""
    found = outlook(member, study_hash, study, evidence, policy.min_cell_for(study))
    left = f"{found.allowance_in_percent}%"
    if found.cause is None:
        return Ruling("exact", f"Exact. {_why_exact(found, left)}{_of_ids(found)}", found)
    cause = (
        f"Set against {_named(found.against)}, {found.cause}."
        if found.against
        else f"In this study, {found.cause}."
    )
    remedies = _remedies(study, policy, revision, found)
    if remedies:
        return Ruling("refused", f"Refused. {cause} {remedies}{_of_ids(found)}", found)
    return Ruling(
        "blurred",
        f"Blurred. {cause} So the sums and counts go with noise on them, which widens the "
        f"intervals; the result says so. Afterwards, {left} of the allowance for blurred answers "
        f"is left for the worst-placed patient.{_of_ids(found)}",
        found,
    )


def _why_exact(found: Outlook, left: str) -> str:
    if not found.releases:
        return (
            "The ledger holds no earlier release. If this site has released from another folder, "
            "run `disah site inherit` first."
        )
    if not found.related:
        return (
            "None of these patients is in an earlier release. If some should be, their ids and "
            "their values have both changed: restore the ids before you approve."
        )
    return (
        "Nobody is set apart by comparing it with earlier releases. Of the allowance for blurred "
        f"answers, {left} is left for the worst-placed patient."
    )


def _of_ids(found: Outlook) -> str:
    if not found.relinked:
        return ""
    return (
        " Patients' ids have changed since an earlier release, or the id column or the file's "
        "columns have; they were known again by their values."
    )


def _named(lines: tuple[Line, ...]) -> str:
    names = [f"'{line.name}' ({line.study[:8]})" for line in lines[:MOST_NAMED]]
    more = f" and {len(lines) - MOST_NAMED} more" if len(lines) > MOST_NAMED else ""
    return f"the {'study' if len(lines) == 1 else 'studies'} {', '.join(names)}{more}"


def _remedies(study: Study, policy: Policy, revision: int, found: Outlook) -> str:
    """Why the figures cannot be blurred, and all that must change. Empty if they can."""
    if found.blurring is None:
        return (
            "Noise cannot mend this: it would have to be too strong for the allowance that is left "
            f"({found.allowance_in_percent}%). If a patient has several rows, keep one. An earlier "
            "study, asked again of the same data, would pass; otherwise only a waiver lets this "
            "go, exactly."
        )
    changes = []
    if not can_be_blurred(study):
        changes.append(f"the study used the {SPARING_METHOD} alone")
    if not study.blur:
        changes.append("the study did not have blur = false")
    if not policy.blur:
        changes.append("this site's policy did not have blur = false")
    if revision < BLURRED_ANSWERS:
        changes.append("the coordinator upgraded disah and opened the study again")
    return f"It would be answered, with noise, if {' and '.join(changes)}." if changes else ""


def blurred(
    member: Member, study: Study, evidence: Evidence, step: Round, ruled: Ruling
) -> noise.Blurred | None:
    """What this round's answer must be, if it is to be blurred."""
    blurring = ruled.outlook.blurring
    if ruled.how != "blurred" or blurring is None or not step.blurrable:
        return None
    return noise.blurred(member, study, evidence, ruled.outlook.line, blurring)


def withholding(values: Values, ruled: Ruling) -> Values:
    """The figures without what the ledger says must not go. If that is nothing, the same object."""
    withheld = ruled.outlook.line.withheld
    if isinstance(values, Counted) and "incomplete" in withheld and values.dropped is not None:
        return values.model_copy(update={"dropped": None})
    if isinstance(values, Description) and any(values.parts.get(key) for key in withheld):
        return Description(parts={k: None if k in withheld else v for k, v in values.parts.items()})
    return values


def in_answer(
    member: Member, study: Study, evidence: Evidence, step: Round, ruled: Ruling, answer: Answer
) -> Iterator[Finding]:
    """A finding unless the answer is as the ruling says: exact, or with just the right noise."""
    expected = blurred(member, study, evidence, step, ruled)
    heeds = noise.is_blurred_so(answer, expected, evidence, study) if expected else not answer.blur
    if withholding(answer.values, ruled) is not answer.values:
        text = "This draft has a count that must be withheld. `disah site run --once` drafts anew."
        yield Finding("overlap", text, stale=True)
    elif not heeds:
        yield Finding(
            "overlap",
            "This draft does not have the noise that the ledger calls for now. After "
            f"`disah site run --once` there is a new one. It will be: {ruled.text}",
            stale=True,
        )
    elif ruled.how == "refused":
        yield Finding("overlap", ruled.text)


def enter(member: Member, message: str, found: Outlook, answer: Answer) -> None:
    """Put a study in the ledger, the first time that it releases figures."""
    book = Book(member)
    if not book.has_line(found.line.key):
        outcome: dict[str, object] = {"tallies": found.tallies and book.keep(found.tallies)}
        outcome |= {"blurring": found.blurring} if answer.blur else {"unsafe": bool(found.cause)}
        book.add(found.line.model_copy(update=outcome), message, found.footprint, found.register)
