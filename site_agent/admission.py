"""Checking that a request is the one that is due. It needs no data, so it reveals none.

A site answers each round of a study once. That is what keeps a mask from being used for two
values, and a coordinator from asking again with another grid or another starting value.
"""

from collections.abc import Mapping

import numpy as np

from protocol.errors import Reason, Rejected
from protocol.masking import open_joins
from protocol.messages import Charter, Header
from protocol.roster import Roster
from protocol.rounds import (
    Answer,
    CoxStart,
    CoxTotals,
    Means,
    Request,
    Times,
    is_masked,
    plan,
    round_of,
)

Earlier = Mapping[int, tuple[Request, Answer]]
"""The rounds that this site has answered."""


def check_request(
    request: Request, header: Header, charter: Charter, earlier: Earlier, roster: Roster
) -> None:
    study, question = charter.study, request.question
    step = round_of(study, header.round)
    masked = is_masked(study, step)
    if type(question) is not step.question or (request.joins and not masked):
        raise Rejected("wrong-shape")
    question.check(len(study.terms))
    before = enumerate(plan(study)[: header.round - 1], 1)
    if any(number not in earlier and not past.lead_only for number, past in before):
        raise Rejected("unexpected")
    if any(number > header.round for number in earlier):
        raise Rejected("late")
    if header.round - 1 in earlier:
        _check_follows(request, *earlier[header.round - 1])
    if masked:
        open_joins(request.joins, header.study, charter, roster)
        own = request.joins[charter.sites.index(header.recipient)]
        changed = any(past.joins not in ((), request.joins) for past, _ in earlier.values())
        if own != earlier[1][1].join or changed:
            raise Rejected("bad-peers")


def _check_follows(request: Request, last: Request, answer: Answer) -> None:
    question, asked = request.question, last.question
    if isinstance(question, Times) and isinstance(answer.values, Times):
        _require(bool(np.isin(answer.values.times, question.times).all()), "wrong-shape")
    elif isinstance(question, Means) and isinstance(asked, Times):
        _require(np.array_equal(question.times, asked.times), "second-request")
    elif isinstance(question, CoxTotals) and isinstance(asked, CoxStart):
        _require(np.array_equal(question.start, asked.start), "second-request")


def _require(condition: bool, reason: Reason) -> None:
    if not condition:
        raise Rejected(reason)
