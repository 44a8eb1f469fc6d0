"""Bringing earlier releases into the ledger: from an earlier version, another folder or a gap."""

import os
from collections.abc import Sequence

from audit.gate.evidence import Cohort
from audit.gate.ledger import legacy, tallies, transfer
from audit.gate.ledger.book import Book, line_for
from audit.gate.ledger.patients import as_kept, patients_of
from audit.gate.policy import read_policy
from audit.gate.rules import weightings
from audit.log.entries import Person
from audit.member import gap
from audit.member.folder import Member
from protocol.basics.diagnostics import diagnostics
from protocol.basics.errors import InputError
from protocol.study import Study
from site_agent.data.cohort import read_cohort
from site_agent.preparation import prepare
from site_agent.requests import Requests
from site_agent.settings import data_source
from site_agent.signatures import check_signed_in


def adopt_footprints(member: Member) -> None:
    """Once after an upgrade, reading the data for each earlier study to recover its values."""
    for study_hash in legacy.waiting(member):
        study = member.log.charter(study_hash).study
        legacy.adopt(member, study_hash, _as_it_is_now(member, study))
        diagnostics.info("earlier release entered in the ledger", study=study_hash[:8])


def _as_it_is_now(member: Member, study: Study) -> Cohort | None:
    try:
        path, settings = data_source(member.home, study)
        return read_cohort(path, study, settings, member.pseudonym_key)
    except InputError:
        return None


def inherit(member: Member, old: Member) -> int:
    """Count another folder's releases as this member's own. Returns how many were new to it.

    A member that has not used its own key for patients' hashes yet takes the old one, so that
    patients are known by their ids and keep their side of a hold-out split. Otherwise they are
    known by their values alone.
    """
    if member.home.resolve() == old.home.resolve():
        raise InputError("That is this member's own folder. Give the one that it had before.")
    for one in (member, old):
        adopt_footprints(one)
    book, entered = Book(member), 0
    with member.transaction():
        if not book.lines() and not Requests(member).snapshots_in_use():
            key = {"pseudonym_key": old.secrets.pseudonym_key}
            member.save_secrets(member.reload_secrets().model_copy(update=key))
            member.database.set_fact("inherited", old.identity.card.fingerprint)
        for line, patients in transfer.releases(Book(old)):
            if not book.has_line(line.key):
                counted = line.tallies and book.keep(Book(old).arrays(line.tallies))
                origin = {"inherited_from": line.inherited_from or old.name, "tallies": counted}
                transfer.enter(book, line.model_copy(update=origin), patients)
                entered += 1
        weightings.inherit(member, old)
        member.log.append("ledger", reason=f"took over {entered} releases from {old.name}")
    return entered


def resume(member: Member, steward: Person, reason: str, lost: Sequence[Study] = ()) -> None:
    """Close the gap that a restore left. `lost` are the studies that were answered in it.

    Their patients are taken from the data as they are now, and the worst is assumed of any change.
    """
    if not gap.is_open(member):
        raise InputError(
            "No restore is waiting for a steward. If this folder was put back by other means than "
            "`disah restore`, run `disah restore --declare` first."
        )
    check_signed_in(steward, read_policy(member))
    adopt_footprints(member)
    k, entries = read_policy(member).min_cell_for, []
    for study in lost:
        path, settings = data_source(member.home, study)
        evidence = prepare(
            read_cohort(path, study, settings, member.pseudonym_key), study, k(study)
        )
        name, study = os.urandom(32).hex(), as_kept(study, evidence)
        for window in (None, *range(len(study.periods))):
            line = line_for(name, study, k(study), name, window)
            if (own := evidence.of_window(study, window)).cohort.patients:
                counted = tallies.everything(study, own) if window is None else None
                entries.append((line, patients_of(own, study), counted))
    with member.transaction():
        for line, patients, counted in entries:
            told: dict[str, object] = {
                "doubtful": True,
                "tallies": counted and Book(member).keep(counted),
            }
            told["described"] = line.covariates if line.selective else ()
            transfer.enter(Book(member), line.model_copy(update=told), patients)
            member.log.append("ledger", reason=f"entered '{line.name}', which a restore had lost")
        gap.close(member, steward, reason)
