"""Checks of a member's set-up, each with a remedy. Only the member's own brokers are contacted."""

import os
import socket
import ssl
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Literal

from audit import courier
from audit.member import DATABASE, KEYS, Member
from audit.reading import VerifiedLog
from protocol.errors import DisahError
from protocol.files import read_toml, unreadable
from protocol.labels import DAY
from protocol.messages import ROLES
from protocol.study import Study
from protocol.transports.address import Address
from protocol.transports.connection import broker_login, read_connection
from protocol.transports.dialling import RENEW, Login, dial_one, explain
from protocol.transports.proxy import TIMEOUT, choose_proxy, open_tunnel
from protocol.transports.rabbitmq import RabbitTransport
from protocol.wire import iso
from site_agent.reading.cohort import read_cohort
from site_agent.settings import FILE, SiteSettings, data_source

RENEW_WITHIN = 30 * DAY
CLOCK_SLACK = 300


@dataclass(frozen=True)
class Check:
    name: str
    status: Literal["ok", "warning", "failed"]
    detail: str


class _Warning(Exception):
    """It works now, but needs attention."""


def _run(name: str, check: Callable[[], str]) -> Check:
    try:
        return Check(name, "ok", check())
    except _Warning as warning:
        return Check(name, "warning", str(warning))
    except DisahError as error:
        return Check(name, "failed", str(error))


def _in_turn(checks: dict[str, Callable[[], str]]) -> Iterator[Check]:
    """Each of these needs the one before it."""
    for name, check in checks.items():
        yield (outcome := _run(name, check))
        if outcome.status == "failed":
            return


def examine(member: Member, study: Study | None) -> Iterator[Check]:
    yield (keys := _run("keys", partial(_keys, member)))
    yield (roster := _run("roster", partial(_roster, member)))
    yield _run("log", partial(_log, member))
    yield _run("policy", lambda: f"smallest count {member.read_policy().floor}")
    yield _run("clock", partial(_clock, member))
    if "failed" in (keys.status, roster.status):
        return
    yield _run("data", partial(_data, member, study))
    try:
        settings = read_connection(member.home)
        if settings.carried or not settings.uses_broker(member.roster):
            yield _run("folder", partial(_folder, member.home / settings.folder))
        if settings.uses_broker(member.roster):
            login = broker_login(member.home, member.name, member.identity, member.roster)
            if login.expires is not None:
                own = "This member's certificate", login.expires, member.clock(), RENEW
                yield _run("certificate", partial(_expiry, *own))
            for broker in login.brokers:
                yield from _broker(member, replace(login, brokers=(broker,)), broker)
    except DisahError as error:
        yield Check("connection", "failed", str(error))


def _keys(member: Member) -> str:
    for path in (member.home / KEYS, member.home / DATABASE):
        if os.name == "posix" and path.exists() and path.stat().st_mode & 0o077:
            raise DisahError(f"Other accounts can read {path}. Run chmod 600 on it.")
    if member.identity.card != member.secrets.identities[-1].card:
        raise _Warning("A new card is not in the roster yet. Send card.json to the administrator.")
    return "unlocked, and readable by this account only"


def _roster(member: Member) -> str:
    content = member.roster.content
    return f"{content.name}, number {content.serial}, {len(member.roster.active)} members"


def _log(member: Member) -> str:
    entries = VerifiedLog(member.home).verify().head.entries
    with member.store.transaction():
        member.store.set_fact("examined", iso(member.clock()))
    return f"{entries:,} entries verify, and it can be written"


def _clock(member: Member) -> str:
    """There is no time server to ask, so the clock is held against the times that others signed."""
    now, remedy = member.clock(), "Synchronise this machine's clock (NTP)."
    latest = member.store.value("SELECT max(time) FROM log") or 0
    if max(latest, member.pinned.content.issued if member.pinned else 0) > now + CLOCK_SLACK:
        raise DisahError(
            f"It is {iso(now)} here, before the roster or the log's last entry. {remedy}"
        )
    for entry in member.log.latest("received", 20):
        arrived = datetime.fromisoformat(entry.time).timestamp()
        if entry.message_header().issued > arrived + CLOCK_SLACK:
            raise _Warning(f"A message from {entry.peer} arrived before it was written. {remedy}")
    return f"{iso(now)}, not behind the roster, the log or any peer"


def _expiry(what: str, end: float, now: float, remedy: str) -> str:
    if end < now:
        raise DisahError(f"{what} expired on {iso(end)[:10]}. Check the clock, then {remedy}.")
    if end < now + RENEW_WITHIN:
        raise _Warning(f"{what} expires on {iso(end)[:10]}; {remedy}.")
    return f"{what} is valid until {iso(end)[:10]}"


def _data(member: Member, study: Study | None) -> str:
    if study is not None:
        path, settings = data_source(member.home, study.name)
        read_cohort(path, study, settings, member.secrets.pseudonym_key)
        return f"{path} can answer this study"
    site = read_toml(member.home / FILE, SiteSettings)
    files = list(filter(None, (settings.file for settings in (site, *site.studies.values()))))
    if not files:
        raise _Warning(f"{member.home / FILE} names no file. That suits a coordinator, not a site.")
    for path in (member.home / Path(file).expanduser() for file in files):
        try:
            path.open("rb").close()
        except OSError as error:
            raise unreadable(path, error) from None
    return "readable; give --study to check its columns and values"


def _folder(folder: Path) -> str:
    nearest = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise DisahError(
            f"{folder} cannot be written. Mount it, or set 'folder' in connection.toml."
        )
    return f"envelopes go through {folder}"


def _broker(member: Member, login: Login, broker: Address) -> Iterator[Check]:
    proxy = choose_proxy(login.proxy, broker)

    def look_up() -> str:
        first = proxy.address if proxy else broker
        try:
            return f"{first.host} is {socket.getaddrinfo(first.host, first.port)[0][4][0]}"
        except OSError as error:
            raise DisahError(explain(error, first)) from None

    def tunnel() -> str:
        if proxy is None:
            return "none is set for this broker"
        open_tunnel(proxy, broker).close()
        return f"{proxy.address} connects to {broker}"

    def handshake() -> str:
        try:
            direct = partial(socket.create_connection, (broker.host, broker.port), TIMEOUT)
            plain = open_tunnel(proxy, broker) if proxy else direct()
            with plain, login.tls.wrap_socket(plain, server_hostname=broker.host) as secure:
                end = ssl.cert_time_to_seconds(str((secure.getpeercert() or {})["notAfter"]))
        except OSError as error:
            raise DisahError(explain(error, broker)) from None
        remedy = "have it renewed (`disah broker setup`, then restart the broker)"
        return _expiry(f"The certificate of {broker}", end, member.clock(), remedy)

    def log_in() -> str:
        dial_one(login, broker).abort()
        return f"as {login.username}, by {'certificate' if login.password is None else 'password'}"

    def rights() -> str:
        for role in ROLES:
            with closing(RabbitTransport(login, member.name, role)) as transport:
                next(transport.receive(0), None)  # Not acknowledged, so it stays in the queue.
                if role == "site":
                    courier.check_publishing(member, transport)
        return "may publish, and read its own queues"

    steps = {"name look-up": look_up, "proxy": tunnel, "TLS": handshake, "log-in": log_in}
    yield from _in_turn(steps | {"permissions": rights})
