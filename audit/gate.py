"""The gate: the only way out of a member.

Nothing enters the outbox except here, and here it enters the log in the same transaction. An
answer must also pass every rule and have the approval that the policy asks for. The other kinds
of message that a site sends are built here, from closed lists of words, and so is the
doctor's empty probe.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from audit import outbox
from audit.approvals import find_approval, waived_rules
from audit.evidence import Evidence
from audit.judging import Case, Judgement, judge
from audit.member import Member
from audit.policy import Policy
from audit.rules import counts, overlap
from audit.rules.rechecking import Basis, recheck
from protocol.envelope import LARGEST_MESSAGE, Envelope, Label
from protocol.errors import InputError, Reason, RefusedError
from protocol.joins import Join, open_joins
from protocol.masking import mask
from protocol.messages import (
    Charter,
    Header,
    Message,
    MessageType,
    Receipt,
    Refusal,
    Role,
    Rule,
    opposite,
)
from protocol.rounds import (
    Answer,
    CoxStart,
    Nothing,
    Request,
    Round,
    is_masked,
    round_of,
)
from protocol.study import LONGEST_WAIT
from protocol.wire import parse


@dataclass(frozen=True, repr=False)
class Draft:
    """An answer that has not passed the gate. `body` is its exact text before any masking."""

    request: Message
    charter: Charter
    body: bytes
    evidence: Evidence

    @cached_property
    def asked(self) -> Request:
        return parse(Request, self.request.body)

    @cached_property
    def answer(self) -> Answer:
        return parse(Answer, self.body)

    @property
    def step(self) -> Round:
        return round_of(self.charter.study, self.request.header.round)


class Gate:
    def __init__(self, member: Member) -> None:
        self._member = member

    def judge(self, draft: Draft) -> Judgement:
        """Every rule's verdict now. Writes nothing."""
        return self._judge(draft, self._member.read_policy(), self._joins(draft))

    def _judge(self, draft: Draft, policy: Policy, joins: Mapping[str, Join] | None) -> Judgement:
        charter, study = draft.charter, draft.request.header.study
        case = Case(
            charter.study,
            draft.evidence,
            draft.asked.question,
            draft.answer.values,
            study,
            charter.coordinator,
            charter.sites,
            joins,
        )
        return judge(self._member, policy, case, waived_rules(self._member, study))

    def answer(self, draft: Draft) -> tuple[Judgement, str | None]:
        """Release an answer if it may go. Returns the verdicts and, if it went, its id."""
        member, header, study = self._member, draft.request.header, draft.charter.study
        with member.transaction():
            policy, joins = member.policy(), self._joins(draft)
            judgement = self._judge(draft, policy, joins)
            approval = find_approval(
                member, draft.request, draft.charter, draft.body, policy.approval
            )
            if judgement.failures or approval is None or header.expires < member.clock():
                return judgement, None
            values, body, content = draft.answer.values, draft.body, draft.step.gives
            masking: dict[str, Any] = {}
            if joins is not None:
                secret = draft.evidence.mask_secret or b""
                masked = mask(values, draft.charter, draft.request, secret, joins)
                body = draft.answer.model_copy(update={"values": masked}).encode()
                masking = {"unmasked_sha256": member.log.keep(draft.body)}
                content += ", masked so that only totals over all sites can be read"
            smallest = None
            if not isinstance(values, Nothing):
                overlap.record(member, header.study, study, draft.evidence)
                smallest = counts.smallest_count(values, draft.evidence)
            if isinstance(question := draft.asked.question, CoxStart):
                overlap.record_cox_start(member, header.study, study, question.start)
            waived = tuple(r for r in judgement.having("waived") if r in counts.COUNT_RULES)
            message = self._release(
                self._reply_header("answer", draft.request, waived),
                body,
                content=content,
                smallest_count=_printable(smallest, judgement.min_cell),
                cover=judgement.cover or None,
                **self._grounds(judgement),
                **approval,
                **masking,
            )
            return judgement, message

    def refuse(self, request: Message, judgement: Judgement | None, steward: str | None) -> str:
        """Tell the coordinator the names of the rules that failed, and nothing more."""
        rules = judgement.having("fail") if judgement else ()
        with self._member.transaction():
            return self._release(
                self._reply_header("refusal", request),
                Refusal(rules=rules).encode(),
                content="a refusal, with the names of any rules that failed",
                rules=rules,
                steward=steward,
                **(self._grounds(judgement) if judgement else {}),
            )

    def receipt(self, message: Message, rejected: Reason | None) -> str:
        with self._member.transaction():
            return self._release(
                self._reply_header("receipt", message),
                Receipt(rejected=rejected).encode(),
                content="a receipt, with no data",
            )

    def broadcast(
        self,
        kind: MessageType,
        study: str,
        number: int,
        recipients: Sequence[str],
        body: bytes,
        content: str,
        expires: float | None = None,
        basis: Basis | None = None,
    ) -> dict[str, str]:
        """Release a coordinator's message to each recipient. Returns the messages' ids."""
        if kind not in ("request", "result", "end"):
            raise ValueError("only a coordinator's messages can be broadcast")
        grounds: dict[str, Any] = {}
        if basis:
            verdicts = recheck(basis, len(self._member.log.charter(study).study.terms))
            if failed := [rule for rule, verdict in verdicts.items() if verdict == "fail"]:
                raise RefusedError(f"The totals fail {', '.join(failed)}, so they were not sent.")
            smallest = _printable(counts.smallest_count(basis.values, None), basis.min_cell)
            grounds = {"verdicts": verdicts, "min_cell": basis.min_cell, "smallest_count": smallest}
        with self._member.transaction():
            return {
                site: self._release(
                    self._header(kind, site, "site", study, number, expires),
                    body,
                    content=content,
                    **grounds,
                )
                for site in recipients
            }

    def probe(self) -> Envelope:
        """An empty envelope for nobody, by which a member learns whether it may publish at all."""
        member, nobody = self._member, os.urandom(32).hex()
        outbox.require_committed(member)
        member.log.append("probe", content="an empty message to no recipient, to test the broker")
        label = Label(
            network=nobody,
            sender=member.name,
            recipient=nobody[:48],
            role="site",
            study=nobody,
            round=0,
            sender_key=nobody[:40],
            recipient_key=nobody[:40],
            part=1,
            parts=1,
        )
        return Envelope(label, b"")

    def repeat(self, message: str) -> None:
        """Send a message again, exactly as it was logged."""
        outbox.repeat(self._member, message)

    def withdraw(self, messages: Iterable[str]) -> None:
        """Stop sending messages that are no longer wanted. One that is known to have arrived
        should be left alone, so that a lost receipt for it is still made good."""
        for message in messages:
            outbox.withdraw(self._member, message)

    def check_peers(self, draft: Draft) -> None:
        """Raise `Rejected` if an answer could not be masked with the roster as it is now."""
        self._joins(draft)

    def _joins(self, draft: Draft) -> Mapping[str, Join] | None:
        if not is_masked(draft.charter.study, draft.step):
            return None
        study = draft.request.header.study
        return open_joins(draft.asked.joins, study, draft.charter, self._member.roster)

    def _grounds(self, judgement: Judgement) -> dict[str, Any]:
        policy = self._member.store.fact("policy")
        return {"policy": policy, "min_cell": judgement.min_cell, "verdicts": judgement.verdicts}

    def _reply_header(
        self, kind: MessageType, to: Message, waived: tuple[Rule, ...] = ()
    ) -> Header:
        old = to.header
        header = self._header(kind, old.sender, opposite(old.role), old.study, old.round, None)
        return header.model_copy(update={"answers": to.id, "waived": waived})

    def _header(
        self, kind: MessageType, to: str, role: Role, study: str, number: int, expires: float | None
    ) -> Header:
        member, now = self._member, self._member.clock()
        return Header(
            type=kind,
            network=member.roster.content.network,
            sender=member.name,
            recipient=to,
            role=role,
            study=study,
            round=number,
            issued=int(now),
            expires=int(expires or now + LONGEST_WAIT),
            checkpoint=member.log.checkpoint(),
        )

    def _release(self, header: Header, body: bytes, **fields: Any) -> str:
        if len(body) > LARGEST_MESSAGE - 8192:
            raise InputError(
                f"A message would be larger than {LARGEST_MESSAGE >> 20} MiB. Use the stratified "
                "method, fewer terms, or a larger min_cell."
            )
        message = Message(header.encode(), body)
        outbox.add(
            self._member, message, self._member.log.append_message("sent", message, **fields)
        )
        return message.id


def _printable(count: int | None, k: int) -> int | str | None:
    return "small" if count is not None and count < k else count
