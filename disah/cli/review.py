"""A steward's briefing on the terminal, in a dry run and before approving."""

from typing import TYPE_CHECKING

from disah.cli import screen

if TYPE_CHECKING:
    from audit.gate.evidence import Evidence
    from audit.gate.judgement import Judgement
    from audit.member.folder import Member
    from protocol.messages import Charter
    from protocol.study import Study


def show(
    member: "Member",
    study: "Study",
    charter: "Charter | None",
    judged: "tuple[Evidence, Judgement] | None",
) -> None:
    from site_agent import briefing

    for section in briefing.sections(member, study, charter, judged):
        screen.say("", section.title, *(f"  {label}: {text}" for label, text in section.facts))
        if section.note:
            screen.say(f"  {section.note}")
    if judged:
        checks = briefing.checks(judged[1])
        screen.say("", f"What the rules say (counts under {judged[1].min_cell} are small)")
        rows = [(check.name, check.rule, check.said, check.meaning) for check in checks]
        screen.table(("Rule", "Key", "Verdict", "Passing means"), rows)
        for check in checks:
            for detail in check.details:
                screen.say(f"  {check.rule}: {detail}")
