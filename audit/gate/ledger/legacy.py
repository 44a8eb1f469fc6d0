"""Taking the footprints of format 1 into the ledger.

They hold each patient's pseudonym, outcome and cell, but only one hash over all covariates. Where
the site's data still give that hash, the values are known. If any patient's are not, the release is
entered as doubtful, and the worst is assumed of it; see `views`.
"""

import numpy as np

from audit.gate.evidence import Cohort
from audit.gate.ledger.book import Book, line_for
from audit.gate.ledger.links import equal_places
from audit.gate.ledger.patients import Patients, kept_values
from audit.gate.ledger.transfer import enter
from audit.member import vault
from audit.member.folder import Member
from protocol.basics.errors import DisahError
from protocol.coding import values_in


def waiting(member: Member) -> list[str]:
    """The studies whose footprints are not yet in the ledger, oldest first."""
    return [row[0] for row in member.database.rows("SELECT study FROM footprints ORDER BY rowid")]


def require_adopted(member: Member) -> None:
    """Raises `DisahError` if any wait: a ledger without them would let anything through."""
    if waiting(member):
        raise DisahError(
            "Releases by an earlier version are not yet in the ledger. Run `disah site run --once`."
        )


def adopt(member: Member, study_hash: str, now: Cohort | None) -> None:
    """Move a footprint into the ledger. `now` is the site's data as read for that study today."""
    study, book = member.log.charter(study_hash).study, Book(member)
    with member.transaction():
        stored = member.database.value("SELECT sealed FROM footprints WHERE study = ?", study_hash)
        if stored is None:  # Another process got there first.
            return
        old = vault.decrypt(member, f"footprint/{study_hash}", stored)
        x, first_copy = (
            np.full((len(old["patient"]), len(study.terms)), np.nan),
            old["patient"].copy(),
        )
        if now is not None:
            contents = now.contents.astype(np.uint32).astype(np.uint64)
            # By the hash alone if the ids have changed; but by both where possible, as it is short.
            for then, today in (
                (old["contents"].astype(np.uint64), contents),
                (old["patient"] ^ old["contents"], now.pseudonyms ^ contents),
            ):
                in_old, in_now = equal_places(then, today)
                x[in_old] = now.x[in_now]
            if now.first_copy is not None:
                first_copy[in_old] = now.first_copy[in_now]
        known = {name: values_in(study.design, x, name) for name in study.covariates}
        values = kept_values(study.design, known, old["time"], old["event"], study.outcome.time)
        patients = Patients(
            old["patient"], first_copy, old["time"], old["event"], old["cell"], values
        )
        line = line_for(study_hash, study, study.min_cell or 1, study_hash)
        enter(
            book,
            line.model_copy(update={"doubtful": bool(np.isnan(x).any()), "design": None}),
            patients,
        )
        member.database.run("DELETE FROM footprints WHERE study = ?", study_hash)
