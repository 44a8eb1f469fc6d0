"""What a steward is shown about a study, in a dry run and before approving."""

from typing import TYPE_CHECKING, Any

from disah.cli import screen

if TYPE_CHECKING:
    from audit.evidence import Evidence
    from audit.judging import Judgement
    from protocol.study import Study


def summarise(study: "Study", evidence: "Evidence", judgement: "Judgement") -> dict[str, Any]:
    """Even on the site's own screen a small count is not spelled out, as screens get copied."""
    from audit.findings import small
    from protocol.rounds import is_masked, plan
    from site_agent.dry_run import grouping_shift

    cohort, k = evidence.cohort, judgement.min_cell
    revealing = small([cohort.events, cohort.patients - cohort.events], k)
    return {
        "cohort": {
            "patients": None if small(cohort.patients, k) else cohort.patients,
            "events": None if revealing else cohort.events,
            "dropped": None if small(cohort.dropped, k) else cohort.dropped,
        },
        "min_cell": k,
        "verdicts": judgement.verdicts,
        "findings": [
            {"rule": finding.rule, "text": finding.text} for finding in judgement.findings
        ],
        "would_leave": [step.gives + " (masked)" * is_masked(study, step) for step in plan(study)],
        "passed_on": _passed_on(study),
        "grouping_shift": grouping_shift(study, evidence),
    }


def show_study(study: "Study") -> None:
    screen.say(
        f"Study: {study.name} ({study.method}{', masked' * study.masked})",
        f"Purpose: {study.purpose}",
        f"Columns: {', '.join(study.columns)}",
    )
    terms = study.model_dump(include={"horizon", "holdout", "min_sites"}, exclude_none=True)
    if terms:
        screen.say("With: " + ", ".join(f"{key} {value:g}" for key, value in terms.items()))


def show(summary: dict[str, Any], judgement: "Judgement") -> None:
    counts = (f"{k} {'withheld' if n is None else f'{n:,}'}" for k, n in summary["cohort"].items())
    screen.say(f"Cohort: {', '.join(counts)}", "", "What would leave, to the coordinator")
    screen.say(*(f"  Round {n}: {text}" for n, text in enumerate(summary["would_leave"], 1)))
    screen.say(f"It passes on to the other sites: {summary['passed_on']}.")
    _show_judgement(judgement)
    if shift := summary["grouping_shift"]:
        term = max(shift, key=lambda name: shift[name])
        screen.say(
            "",
            f"Grouping moves this site's own fit by at most {shift[term]:.2f} standard errors "
            f"({term}).",
        )


def _passed_on(study: "Study") -> str:
    parts = ["the joint result"]
    if study.method == "unstratified":
        parts.append("cell times and means pooled over all sites")
    if not study.masked:
        parts.append("this site's counts" + " and own fit" * (study.method != "unstratified"))
    if study.holdout:
        parts.append("this site's validation metrics")
    return "; ".join(parts)


def _show_judgement(judgement: "Judgement") -> None:
    screen.say("", f"Rules (counts under {judgement.min_cell} are small)")
    screen.table(("Rule", "Verdict"), judgement.verdicts.items())
    for finding in judgement.findings:
        screen.say(f"  {finding.rule}: {finding.text}")
    if judgement.having("deferred"):
        screen.say(
            "  Deferred rules are excused only if another site gives cover; otherwise they refuse."
        )
    if judgement.cover:
        screen.say(f"  Cover is given by {', '.join(judgement.cover)}.")
