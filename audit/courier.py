"""Carrying messages between a member's database and a transport, once or for good."""

import random
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress

from filelock import FileLock, Timeout

from audit import intake, outbox
from audit.intake import Agent
from audit.member import Member
from protocol.errors import DisahError, TransportError
from protocol.messages import Role
from protocol.records import records
from protocol.transports.base import Transport, UndeliverableError
from protocol.transports.connection import connect

IDLE_SECONDS = 0.5
"""How often a waiting agent looks for a steward's decision. A message wakes it at once."""
FIRST_BACK_OFF, LONGEST_BACK_OFF = 0.5, 60.0


def exchange(member: Member, agent: Agent, transport: Transport, wait: float = 0) -> list[str]:
    """Take in everything, act, and send. Returns why anything was left undelivered.

    All that is waiting is read first, so that a request with a cancellation behind it is not
    answered, and an answer that came in time is not missed at a deadline.
    """
    intake.retry_quarantined(member, agent)
    for delivery in transport.receive(wait):
        intake.take(member, agent, delivery.data)
        delivery.acknowledge()
    agent.work()
    faults = []
    for message, envelopes in outbox.due(member, agent.role):
        try:
            for envelope in envelopes:
                transport.send(envelope)
        except UndeliverableError as error:
            faults.append(str(error))
            outbox.postpone(member, message)
        else:
            outbox.mark_sent(member, message)
    return list(dict.fromkeys(faults))


def send_again(member: Member, role: Role) -> None:
    """Make every unreceipted message due now, as after the loss of the broker's disk."""
    outbox.repeat_unreceipted(member, role)


def unreceipted(member: Member) -> set[str]:
    """The ids of the messages that are still to be sent, or to be sent again."""
    return {row[0] for row in member.store.rows("SELECT message FROM outbox WHERE due NOT NULL")}


def rejections(member: Member, study: str) -> dict[str, str]:
    """The sites that turned away a request of this study as unsound, with their reasons."""
    sql = (
        "SELECT recipient, rejected FROM outbox WHERE study = ? AND type = 'request' AND "
        "rejected != 'late'"
    )
    return {row[0]: row[1] for row in member.store.rows(sql, study)}


def check_publishing(member: Member, transport: Transport) -> None:
    """Raise unless the broker lets this member publish."""
    with suppress(UndeliverableError):  # It is meant to find no queue.
        transport.send(outbox.probe(member))


def _connected(member: Member, role: Role) -> closing[Transport]:
    return closing(connect(member.home, member.name, role, member.identity, member.roster))


@contextmanager
def _alone(member: Member, role: Role) -> Iterator[None]:
    lock = FileLock(member.home / f"{role}.lock", blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise DisahError(
            f"Another process is already running as {role} in {member.home}. It will do whatever "
            "is due; stop it first to run this one."
        ) from None
    try:
        yield
    finally:
        lock.release()


def run_once(member: Member, agent: Agent) -> None:
    with _alone(member, agent.role), _connected(member, agent.role) as transport:
        if faults := exchange(member, agent, transport):
            raise TransportError(" ".join(faults))


def run(member: Member, agent: Agent, done: Callable[[], bool] = lambda: False) -> None:
    """Stay connected, reconnecting with back-off, until `done` and all is handed over."""
    pause = FIRST_BACK_OFF
    unsent = "SELECT 1 FROM outbox WHERE due NOT NULL AND state = 'waiting' AND role = ?"

    def finished() -> bool:
        return done() and not member.store.row(unsent, agent.role)

    with _alone(member, agent.role):
        while True:
            try:
                with _connected(member, agent.role) as transport:
                    records.info("connected", member=member.name, role=agent.role)
                    wait = 0.0
                    while True:
                        for fault in exchange(member, agent, transport, wait):
                            records.warning("not delivered", why=fault)
                        if finished():
                            return
                        wait, pause = IDLE_SECONDS, FIRST_BACK_OFF
            except TransportError as error:
                if finished():
                    return
                records.warning("offline", why=str(error), retry_in=pause)
                time.sleep(pause * random.uniform(0.5, 1))
                pause = min(2 * pause, LONGEST_BACK_OFF)
