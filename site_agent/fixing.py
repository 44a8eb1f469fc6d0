"""Fixing a cohort for a study, so that every round answers from the same patients.

Until the study ends, the cohort and the mask secret lie encrypted in the member's vault folder.
"""

import secrets
from typing import Any

import numpy as np

from audit import vault
from audit.evidence import ARRAYS, Cohort, Evidence
from audit.member import Member
from hazards.cells import group_times
from protocol.errors import DisahError, InputError
from protocol.files import private_folder, replacing
from protocol.joins import new_mask_secret
from protocol.study import Study

FOLDER = "vault"


def split(cohort: Cohort, holdout: float | None) -> tuple[Cohort, Cohort | None]:
    """The patients to fit on, and those held out. A patient's side depends on their keyed hash
    alone, so it is the same in every run and whoever else is in the file."""
    if holdout is None:
        return cohort, None
    held_out = cohort.pseudonyms < np.uint64(holdout * 2**64)
    if held_out.all():
        raise InputError("The holdout leaves no patient to fit on. Lower it in the study.")
    return cohort.take(~held_out), cohort.take(held_out)


def fix(cohort: Cohort, study: Study, min_cell: int) -> Evidence:
    cohort, held_out = split(cohort, study.holdout)
    cell_time = None
    if study.method == "unstratified":
        # A study that asks for exact times gets them or, from the gate, a refusal.
        cell_time = group_times(cohort.time, cohort.event, 1 if study.min_cell == 1 else min_cell)
        # In an order that depends on cells and covariates alone, even the rounding of the sums
        # says nothing about who in a cell had which time.
        order = np.lexsort((cohort.contents, cohort.event, cell_time))
        cohort, cell_time = cohort.take(order), cell_time[order]
    secret = new_mask_secret() if study.masked else None
    return Evidence(cohort, min_cell, cell_time, held_out, secret)


def store(member: Member, evidence: Evidence) -> str:
    """Returns the name under which it can be loaded."""
    arrays = {"counts": np.array([evidence.min_cell, evidence.cohort.dropped])}
    for part, cohort in (("cohort", evidence.cohort), ("held_out", evidence.held_out)):
        if cohort is not None:
            arrays |= {f"{part}.{name}": getattr(cohort, name) for name in ARRAYS}
    if evidence.cell_time is not None:
        arrays["cell_time"] = evidence.cell_time
    if evidence.mask_secret:
        arrays["mask_secret"] = np.frombuffer(evidence.mask_secret, dtype=np.uint8)
    name = secrets.token_hex(16)
    private_folder(member.home / FOLDER)
    with replacing(member.home / FOLDER / name, private=True) as file:
        file.writelines(vault.sealing(member, f"cohort/{name}", arrays))
    return name


def load(member: Member, name: str) -> Evidence:
    try:
        arrays: Any = vault.unseal(
            member, f"cohort/{name}", (member.home / FOLDER / name).read_bytes()
        )
    except FileNotFoundError:
        raise DisahError(
            f"The cohort fixed for this study is gone from {member.home / FOLDER}. Restore it from "
            "a backup, or reject the request so that the study can be opened again."
        ) from None
    min_cell, dropped = arrays["counts"].tolist()

    def cohort(part: str) -> Cohort:
        return Cohort(**{name: arrays[f"{part}.{name}"] for name in ARRAYS}, dropped=dropped)

    return Evidence(
        cohort("cohort"),
        min_cell,
        arrays.get("cell_time"),
        cohort("held_out") if "held_out.time" in arrays else None,
        arrays["mask_secret"].tobytes() if "mask_secret" in arrays else None,
    )


def erase_unused(member: Member) -> None:
    """Delete whatever no open study refers to, such as what a crash left behind."""

    def unused() -> set[str]:
        present = {path.name for path in (member.home / FOLDER).glob("*")}
        used = member.store.rows("SELECT cohort FROM site_studies WHERE cohort NOT NULL")
        return present - {row[0] for row in used}

    if unused():
        with member.transaction():  # Files are added only under this lock.
            for name in unused():
                (member.home / FOLDER / name).unlink(missing_ok=True)
